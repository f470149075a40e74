//! Simulated machines behind the [`gfs_host`] seam: one OS thread, virtual time, one seed.
//!
//! A [`World`] has [`Machine`]s, which run [`Process`]es and mount [`Disk`]s. The same seed and the
//! same calls give the same run, which [`World::trace_hash`] sums up.
//!
//! ```
//! use std::path::Path;
//! use gfs_host::fs::{self, OpenMode};
//!
//! let world = gfs_machine::World::new(7);
//! let machine = world.add_machine("a");
//! machine.add_disk("/disk", 1 << 30);
//! machine.block_on(async {
//!     let mode = OpenMode { create: true, direct: false };
//!     let file = fs::open(Path::new("/disk/note"), mode).await.unwrap();
//!     file.write_at(0, vec!["hello".into()]).await.unwrap();
//!     file.sync().await.unwrap();
//!     fs::sync_dir(Path::new("/disk")).await.unwrap();
//! });
//! machine.cut_power();
//! machine.power_on();
//! assert_eq!(machine.read_file("/disk/note").unwrap(), b"hello");
//! ```

mod agenda;
mod clock;
mod fs;
mod machine;
mod net;
mod process;
mod scheduler;
mod thread;
mod world;

pub use fs::{Disk, DiskCounts, Folder, Health};
pub use machine::Machine;
pub use net::NetworkOptions;
pub use process::Process;
pub use scheduler::running;
pub use world::World;
