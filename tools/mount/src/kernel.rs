//! The notifications that the mount sends to the kernel.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use fuser::asynchronous::Result;
use fuser::{Errno, Filesystem, INodeNo, Notifier, Session};

use crate::shared::io_error;

const DEVICE: &str = "/dev/fuse";
const FUSE_NOTIFY_STORE: i32 = 4;

/// `fuse_out_header` and `fuse_notify_store_out`.
#[repr(C)]
#[derive(Default)]
struct Store {
    message_bytes: u32,
    code: i32,
    unique: u64,
    ino: u64,
    offset: u64,
    data_bytes: u32,
    padding: u32,
}

#[derive(Clone)]
pub struct Kernel {
    notifier: Notifier,
    device: Arc<OwnedFd>,
}

impl Kernel {
    /// Fails if this user may not open the device. fuser's own error would not name it.
    pub fn check_access() -> io::Result<()> {
        match std::fs::File::options().read(true).write(true).open(DEVICE) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Err(io::Error::new(error.kind(), format!("{DEVICE}: {error}")))
            }
            _ => Ok(()),
        }
    }

    pub fn of(session: &Session<impl Filesystem>) -> io::Result<Self> {
        let device = session.as_fd().try_clone_to_owned()?.into();
        Ok(Self { notifier: session.notifier(), device })
    }

    /// Sends notifications about pages from another thread, since the kernel may first wait for the mount
    /// to read or write one of those pages.
    pub async fn send_blocking(
        &self,
        send: impl FnOnce(&Self) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let kernel = self.clone();
        let sent = tokio::task::spawn_blocking(move || send(&kernel)).await;
        sent.unwrap_or_else(|error| Err(error.into())).map_err(refused)
    }

    /// Makes the kernel ask for the attributes again, and drop those of the replies that it awaits.
    pub fn invalidate(&self, ino: INodeNo) -> Result<()> {
        self.notifier.inval_inode(ino, -1, 0).map_err(refused)
    }

    /// Drops the cached pages from an offset on, and invalidates the attributes. Pages that were changed
    /// through a mapping are written first.
    pub fn drop_pages(&self, ino: INodeNo, from: u64) -> io::Result<()> {
        self.notifier.inval_inode(ino, from as i64, 0)
    }

    /// Copies bytes that were written past the page cache into it.
    pub fn store(&self, ino: INodeNo, offset: u64, data: &[u8]) -> io::Result<()> {
        self.notifier.store(ino, offset, data)
    }

    /// Makes the file at least `size` long, which is not 0, and changes none of its cached bytes.
    ///
    /// FUSE has no message for that. A store at the end raises the size, but its byte could land on a
    /// write that the mount has not yet seen, and an empty one raises nothing. So this stores a byte
    /// that cannot be read: `fuse_notify_store` sets the size first, and then fails to copy it.
    /// `kernel_check` makes sure of that order.
    pub fn raise_size(&self, ino: INodeNo, size: u64) -> io::Result<()> {
        let mut store = Store {
            message_bytes: size_of::<Store>() as u32 + 1,
            code: FUSE_NOTIFY_STORE,
            ino: ino.0,
            offset: size - 1,
            data_bytes: 1,
            ..Store::default()
        };
        let parts = [
            libc::iovec { iov_base: (&raw mut store).cast(), iov_len: size_of::<Store>() },
            libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 1 },
        ];
        // SAFETY: the kernel only reads the parts, and checks each address as it does.
        if unsafe { libc::writev(self.device.as_raw_fd(), parts.as_ptr(), 2) } >= 0 {
            return Err(io::Error::other("the kernel has read from the null address"));
        }
        match io::Error::last_os_error() {
            // EFAULT is the expected failure to copy. ENOENT means that the kernel has forgotten the file.
            error if matches!(error.raw_os_error(), Some(libc::EFAULT | libc::ENOENT)) => Ok(()),
            error => Err(error),
        }
    }
}

fn refused(error: io::Error) -> Errno {
    io_error(format_args!("the kernel has refused a notification: {error}"))
}
