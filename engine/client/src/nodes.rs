//! The calls that a file system needs beyond paths and plain files: ids, links, special files and
//! extended attributes.

use bytes::Bytes;
use gfs_schema::FileId;
use gfs_schema::master::{Change, Extended, ExtendedCall, ExtendedChange, NodeKind, NodeRef};

use crate::client::checked;
use crate::{Attributes, Client, File, Metadata, Result, read};

/// The path of `name` in the directory with this id, wherever that is. An empty name gives the
/// directory itself.
pub fn path_in(directory: FileId, name: &[u8]) -> Vec<u8> {
    [format!("#{directory}/").as_bytes(), name].concat()
}

/// What [`Client::make`] makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewNode<'a> {
    /// An empty file, unless a file has the name. That one is left as it is.
    FileIfAbsent,
    /// A symbolic link to this target. Only a mount follows it.
    Symlink(&'a [u8]),
    /// An empty file or directory, or a special file, with the number that a device has.
    Other(NodeKind, u32),
}

fn label(id: FileId) -> Bytes {
    format!("file {id}").into()
}

impl Client {
    /// Makes a node with these attributes, in a directory that exists.
    pub async fn make(
        &self,
        path: impl AsRef<[u8]>,
        new: NewNode<'_>,
        attributes: Attributes,
    ) -> Result<Metadata> {
        let (subject, attributes) = (checked(path)?, attributes.0);
        let path = subject.clone();
        let change = match new {
            NewNode::FileIfAbsent => Change::Create { path, exclusive: false, attributes },
            NewNode::Other(NodeKind::Directory, _) => {
                Change::MakeDirectory { path, parents: false, attributes }
            }
            NewNode::Other(kind, device) => {
                Change::MakeNode { path, kind, device, target: Bytes::new(), attributes }
            }
            NewNode::Symlink(target) => Change::MakeNode {
                path,
                kind: NodeKind::Symlink,
                device: 0,
                target: checked(target)?,
                attributes,
            },
        };
        self.change(&subject, change).await
    }

    /// Gives a file another name.
    pub async fn link(&self, file: FileId, path: impl AsRef<[u8]>) -> Result<()> {
        self.change_at(path, |path| Change::Link { file, path }).await
    }

    /// As [`Self::open`], but it calls no server, so a wrong id shows only when the file is used.
    pub fn open_id(&self, file: FileId) -> File {
        File::new(self, label(file), file, true, None)
    }

    /// As [`Self::stat`]. It also finds what is in the trash.
    pub async fn stat_id(&self, id: FileId) -> Result<Metadata> {
        self.remote
            .query(move |session| async move { read::stat(&session, NodeRef::Id(id)).await })
            .await
    }

    /// As [`Self::set_attributes`]. The size in the result is as in a listing.
    pub async fn set_attributes_of(&self, id: FileId, attributes: Attributes) -> Result<Metadata> {
        self.change(
            &label(id),
            Change::SetAttributes { node: NodeRef::Id(id), attributes: attributes.0 },
        )
        .await
    }

    /// All extended attributes of a node, in order of name.
    pub async fn extended(&self, id: FileId) -> Result<Vec<Extended>> {
        Ok(self.ask(ExtendedCall { node: NodeRef::Id(id) }).await?.attributes)
    }

    /// Sets or removes one extended attribute.
    pub async fn set_extended(
        &self,
        id: FileId,
        attribute: Extended,
        how: ExtendedChange,
    ) -> Result<()> {
        self.change(&label(id), Change::SetExtended { node: NodeRef::Id(id), attribute, how })
            .await
            .map(drop)
    }
}
