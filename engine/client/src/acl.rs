//! POSIX access control lists, as the mount reads and sets them.

use gfs_schema::FileId;
use gfs_schema::master::{Acl, Acls, AclsCall, Change, NodeRef};

use crate::nodes::label;
use crate::{Client, Metadata, Result};

impl Client {
    /// The lists of a node whose [`Metadata::has_acl`] is set.
    #[doc(hidden)]
    pub async fn acls(&self, id: FileId) -> Result<Acls> {
        Ok(self.ask(AclsCall { node: NodeRef::Id(id) }).await?.acls)
    }

    /// Sets or removes a node's access list, or a directory's default list. It needs feature level 2.
    #[doc(hidden)]
    pub async fn set_acl(
        &self,
        id: FileId,
        is_default: bool,
        acl: Option<Acl>,
    ) -> Result<Metadata> {
        let change = Change::SetAcl { node: NodeRef::Id(id), is_default, acl, mode_cleared: 0 };
        self.change(&label(id), change).await
    }
}
