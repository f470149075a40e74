//! `gfs mount`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use gfs_mount::Options;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::config::ClusterFlags;
use crate::escape::Escaped;
use crate::failure::Usage;
use crate::path::GfsPath;

#[derive(clap::Args)]
pub struct Mount {
    /// A local folder
    mountpoint: PathBuf,
    /// The directory of the cluster to show there
    #[arg(long, value_name = "PATH", default_value = "/")]
    root: GfsPath,
    /// As for mount(8): allow_other, cache, ro, dev, suid, noexec, sync or root=PATH
    #[arg(short, long, value_name = "OPTION,…", value_delimiter = ',')]
    options: Vec<String>,
    /// Leave the caller's session once the mount serves, as mount.gfs needs
    #[arg(long, hide = true)]
    setsid: bool,
}

impl Mount {
    pub fn run(self, cluster: &ClusterFlags) -> Result<()> {
        let (config, mut options) = (cluster.config()?, Options::default());
        let mut root = self.root;
        for word in &self.options {
            match word.strip_prefix("root=") {
                Some(path) => {
                    root = GfsPath::parse(path.into()).map_err(|why| Usage(why.into()))?
                }
                None => options.set(word).map_err(Usage)?,
            }
        }
        options.root = root.as_ref().to_vec();
        // `mount -a` goes by this to see what is mounted already.
        options.source = cluster
            .file()
            .map_or("gfs".into(), |file| file.display().to_string().replace(',', "_"));
        let mount = gfs_mount::Mount::connect(config, &self.mountpoint, options)?;
        // From here on a signal must unmount, or it would leave a dead mount behind.
        let hangup = (!gfs_mount::ignores_hangups()).then_some(SIGHUP);
        let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(hangup))?;
        let mut mount = mount.start()?;
        let mut unmount = mount.unmounter();
        // This must follow the start, since an automounter lets only its own process group reach the
        // bare mount point.
        if self.setsid
            && let Err(error) = rustix::process::setsid()
        {
            tracing::warn!(event = "session_not_left", %error);
        }
        std::thread::spawn(move || {
            for _ in signals.forever() {
                if let Err(error) = unmount() {
                    tracing::error!(event = "unmount_failed", %error);
                }
            }
        });
        // The mount serves on even if nobody reads this line.
        if let Err(error) =
            writeln!(io::stdout(), "mounted at {}", Escaped::local(&self.mountpoint))
        {
            tracing::warn!(event = "mount_not_announced", %error);
        }
        Ok(mount.wait()?)
    }
}
