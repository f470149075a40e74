//! POSIX access control lists. Level 2.
//!
//! The rights of the owner, the mask and the others are the node's mode, so `chmod` needs no list.

use gfs_schema::limits::ACL_GRANTS_MAX;
use gfs_schema::master::{Acl, AclGrant, Acls, Attributes, NodeKind, NodeRef};
use gfs_schema::{ErrorCode, FileId, Message, Result};

use super::{Node, Stamp, State, keys};

const RIGHTS: u16 = 0o777;

/// Where a node's lists are. Storing the node gives it a copy of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum AclSource {
    #[default]
    None,
    /// It has the same as this node, which is itself once it is stored.
    Of(FileId),
    /// It is new, and takes the default list of this directory.
    Inherited(FileId),
}

fn is_valid(acl: &Acl) -> bool {
    let are_valid = |grants: &[AclGrant]| {
        grants.is_sorted_by(|one, next| one.id < next.id) && grants.iter().all(|it| it.rights < 8)
    };
    let has_grants = !(acl.users.is_empty() && acl.groups.is_empty());
    acl.mode <= RIGHTS
        && acl.group < 8
        && are_valid(&acl.users)
        && are_valid(&acl.groups)
        && (acl.has_mask || !has_grants)
}

impl State {
    /// The lists of a node that is stored.
    pub fn acls(&self, node: &Node) -> Acls {
        let AclSource::Of(id) = node.acl else { return Acls::default() };
        let mut acls = self.stored_acls(id);
        acls.access.iter_mut().for_each(|access| access.mode = node.mode & RIGHTS);
        acls
    }

    fn stored_acls(&self, id: FileId) -> Acls {
        let stored = self.table.get(&keys::acls(id)).expect("the node says that it has lists");
        Acls::decode(stored).expect("a stored value is whole")
    }

    /// Gives a node that is being stored as `id` the lists that it refers to.
    pub(super) fn copy_acls(&mut self, id: FileId, node: &Node) {
        let acls = match node.acl {
            AclSource::Of(source) if source != id => self.stored_acls(source),
            AclSource::Inherited(directory) => {
                let defaults = self.stored_acls(directory).defaults;
                let access = defaults.clone().filter(|it| it.has_mask);
                Acls { access, defaults: defaults.filter(|_| node.is_directory()) }
            }
            AclSource::None | AclSource::Of(_) => return,
        };
        self.table.put(&keys::acls(id), &acls.encode());
    }

    /// A new node for a directory that is stored. A default list there takes the place of the umask.
    pub(super) fn new_node(
        &self,
        directory: &Node,
        kind: NodeKind,
        given: &Attributes,
        stamp: Stamp,
    ) -> Result<Node> {
        let node = directory.offspring(kind, stamp.wall_ns).with(given)?;
        Ok(self.under_default_acl(directory, node, given))
    }

    pub(super) fn under_default_acl(
        &self,
        directory: &Node,
        node: Node,
        given: &Attributes,
    ) -> Node {
        let defaults = self.acls(directory).defaults.filter(|_| node.kind != NodeKind::Symlink);
        let (AclSource::Of(id), Some(defaults)) = (directory.acl, defaults) else { return node };
        let umasked = if given.has_mode { given.umasked & RIGHTS } else { 0o022 };
        let has_lists = defaults.has_mask || node.is_directory();
        Node {
            mode: (node.mode | umasked) & (defaults.mode | !RIGHTS),
            acl: if has_lists { AclSource::Inherited(id) } else { AclSource::None },
            ..node
        }
    }

    pub(super) fn set_acl(
        &mut self,
        of: &NodeRef,
        (is_default, given): (bool, Option<&Acl>),
        mode_cleared: u16,
        stamp: Stamp,
    ) -> Result<FileId> {
        let (id, mut node) = self.look_up(of)?;
        let refuse =
            |code: ErrorCode, why: &str| Err(code.because(why).about(format_args!("file {id}")));
        if given.is_some_and(|it| it.users.len() + it.groups.len() > ACL_GRANTS_MAX) {
            let rule = format!("an ACL names at most {ACL_GRANTS_MAX} users and groups");
            return refuse(ErrorCode::TooLarge, &rule);
        } else if given.is_some_and(|it| !is_valid(it)) {
            let rule = "an ACL has three bits for each right, names its users and groups once and in \
                order, and has a mask if it names any";
            return refuse(ErrorCode::Invalid, rule);
        } else if node.kind == NodeKind::Symlink {
            return refuse(ErrorCode::Invalid, "a symbolic link has no ACL");
        } else if is_default && given.is_some() && !node.is_directory() {
            return refuse(ErrorCode::NotDirectory, "only a directory has a default ACL");
        }
        self.check_thawed(id)?;

        let mut acls = self.acls(&node);
        if is_default {
            acls.defaults = given.cloned();
        } else {
            acls.access = given.filter(|it| it.has_mask).cloned();
            node.mode =
                given.map_or(node.mode, |it| node.mode & !(RIGHTS | mode_cleared) | it.mode);
        }
        if acls != Acls::default() {
            self.table.put(&keys::acls(id), &acls.encode());
            node.acl = AclSource::Of(id);
        } else if std::mem::take(&mut node.acl) != AclSource::None {
            self.table.delete(&keys::acls(id));
        }
        self.put_node(id, &Node { changed_ns: stamp.wall_ns, ..node });
        Ok(id)
    }
}
