//! Disks, with the weakest file system that the seam allows.

mod calls;
mod content;
mod disk;
mod edit;
mod tree;

pub use disk::{Disk, DiskCounts, Health};
pub use edit::Folder;

fn error(number: i32) -> std::io::Error {
    std::io::Error::from_raw_os_error(number)
}
