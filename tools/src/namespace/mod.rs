//! The commands that read and change names.

pub mod change;
pub mod list;
pub mod trash;

use gfs_client::cluster::NodeKind;

fn kind_name(kind: NodeKind) -> &'static str {
    match kind {
        NodeKind::File => "file",
        NodeKind::Directory => "directory",
    }
}
