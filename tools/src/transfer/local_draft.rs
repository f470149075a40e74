//! A local file that gets its name only when it is whole and durable.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tempfile::{Builder, TempPath};

const PREFIX: &str = ".gfs-partial-";
/// Less the umask, as for any new file.
const MODE: u32 = 0o666;

pub struct LocalDraft<'a> {
    pub file: File,
    path: &'a Path,
    /// Only on a file system without nameless files, where a killed process leaves it behind.
    temporary: Option<TempPath>,
}

impl<'a> LocalDraft<'a> {
    pub fn new(path: &'a Path) -> io::Result<Self> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let nameless = rustix::fs::open(folder(path), flags, Mode::from(MODE)).map(File::from);
        let (file, temporary) = match nameless {
            Ok(file) if fs::exists(proc_path(&file)).unwrap_or(false) => (file, None),
            _ => {
                let create = |name: &Path| File::create_new(name);
                let (file, name) =
                    Builder::new().prefix(PREFIX).make_in(folder(path), create)?.into_parts();
                (file, Some(name))
            }
        };
        // A private file stays private when it is replaced.
        if let Ok(old) = fs::metadata(path) {
            let _ = file.set_permissions(Permissions::from_mode(old.permissions().mode() & 0o777));
        }
        Ok(Self { file, path, temporary })
    }

    pub fn publish(self) -> io::Result<()> {
        self.file.sync_all()?;
        let temporary = match self.temporary {
            Some(name) => name,
            None => {
                let source = proc_path(&self.file);
                let link = |name: &Path| {
                    Ok(rustix::fs::linkat(CWD, &source, CWD, name, AtFlags::SYMLINK_FOLLOW)?)
                };
                Builder::new().prefix(PREFIX).make_in(folder(self.path), link)?.into_temp_path()
            }
        };
        temporary.persist(self.path)?;
        sync_name(self.path)
    }
}

/// Makes the name of a new file or folder durable, if its folder can be opened.
pub fn sync_name(path: &Path) -> io::Result<()> {
    File::open(folder(path)).map_or(Ok(()), |folder| folder.sync_all())
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn proc_path(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}
