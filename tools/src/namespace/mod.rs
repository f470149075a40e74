//! The commands that read and change names.

pub mod attributes;
pub mod change;
pub mod find;
pub mod list;
pub mod trash;
pub mod trash_entries;
pub mod usage;

use gfs_client::NodeKind;

fn kind_name(kind: NodeKind) -> &'static str {
    match kind {
        NodeKind::File => "file",
        NodeKind::Directory => "directory",
        NodeKind::Symlink => "symlink",
        NodeKind::Fifo => "fifo",
        NodeKind::Socket => "socket",
        NodeKind::CharacterDevice => "character device",
        NodeKind::BlockDevice => "block device",
        _ => "other",
    }
}
