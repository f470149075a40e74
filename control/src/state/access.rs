//! What a user may do to a node, by owner, group, mode and ACL. docs/security.md states the rules.
//!
//! A path or id that leads nowhere passes here, as far as that reveals nothing. The request itself
//! then fails.

use gfs_schema::checkpoint::Audience;
use gfs_schema::common::User;
use gfs_schema::master::NodeRef;
use gfs_schema::{Error, ErrorCode, FileId, Result};

use super::expiry::Reason;
use super::path::{Path, Shown};
use super::{Node, ROOT, State};

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const SEARCH: u16 = 1;

/// How far a user gets along a path.
pub(super) struct PathWalk {
    pub node: Node,
    pub parent: Option<Node>,
    /// The names that do not exist.
    pub missing: usize,
}

impl Node {
    pub(super) fn is_controlled_by(&self, user: &User) -> bool {
        user.id == 0 || user.id == self.owner
    }
}

pub(super) fn denial(user: &User, what: impl std::fmt::Display) -> Error {
    ErrorCode::Denied.because(format_args!("permission denied: user {} may not {what}", user.id))
}

impl State {
    /// Whether the mode of a stored node, or its ACL, gives the user all the `wanted` rights.
    pub fn allows(&self, node: &Node, user: &User, wanted: u16) -> bool {
        let has = |rights: u16| rights & wanted == wanted;
        if node.is_controlled_by(user) {
            return user.id == 0 || has(node.mode >> 6);
        }
        let (mask, is_member) = (node.mode >> 3 & 7, user.groups.contains(&node.group));
        // Linux ignores a list whose mask is empty, and a mount must not judge otherwise.
        let Some(acl) = self.acls(node).access.filter(|_| mask != 0) else {
            return has(if is_member { mask } else { node.mode });
        };
        let masked = |rights: u8| has(u16::from(rights) & mask);
        if let Some(own) = acl.users.iter().find(|it| it.id == user.id) {
            return masked(own.rights);
        }
        let named = acl.groups.iter().filter(|it| user.groups.contains(&it.id));
        let of_groups = named.map(|it| it.rights).chain(is_member.then_some(acl.group));
        of_groups.map(masked).max().unwrap_or(has(node.mode))
    }

    fn check_mode(&self, user: &User, node: &Node, wanted: u16) -> Result<()> {
        let verb = if wanted & WRITE != 0 { "write to it" } else { "read it" };
        // A file needs no search permission, so that the request fails with "not a directory" and not with
        // "denied".
        let wanted = if node.is_directory() { wanted } else { wanted & !SEARCH };
        if self.allows(node, user, wanted) { Ok(()) } else { Err(denial(user, verb)) }
    }

    /// Checks that `user` has the `wanted` rights. `None` stands for an administrator, who has all
    /// rights.
    pub fn check(&self, user: Option<&User>, node: &NodeRef, wanted: u16) -> Result<()> {
        let Some(user) = user else { return Ok(()) };
        match node {
            NodeRef::Id(id) => self.check_id(user, *id, wanted).map(drop),
            NodeRef::Path(given) => match self.approach(user, &Path::parse(given)?)? {
                PathWalk { node, missing: 0, .. } => {
                    self.check_mode(user, &node, wanted).map_err(|why| why.about(Shown(given)))
                }
                _ => Ok(()),
            },
        }
    }

    pub(super) fn approach(&self, user: &User, path: &Path) -> Result<PathWalk> {
        let base =
            if path.base == ROOT { self.known(ROOT) } else { self.check_id(user, path.base, 0)? };
        let (mut id, mut at) =
            (path.base, PathWalk { node: base, parent: None, missing: path.names.len() });
        for (depth, name) in path.names.iter().enumerate() {
            if at.node.is_directory() && !self.allows(&at.node, user, SEARCH) {
                let why = denial(user, format_args!("look into {}", Shown(&path.prefix(depth))));
                return Err(path.error(why.code, why));
            }
            let Some(child) = self.child(id, name) else { break };
            (id, at) = (
                child,
                PathWalk {
                    node: self.known(child),
                    parent: Some(at.node),
                    missing: at.missing - 1,
                },
            );
        }
        Ok(at)
    }

    /// An id opens no more than a path would. Ids can be guessed, so no error here names a path.
    pub(super) fn check_id(&self, user: &User, id: FileId, wanted: u16) -> Result<Node> {
        let about = |error: Error| error.about(format_args!("file {id}"));
        let removed = || about(ErrorCode::NotFound.because("no such file: it was removed"));
        let node = self.usable(id).map_err(|_| removed())?;
        let owns = node.is_controlled_by(user);
        if node.detached == Some(Reason::Draft) && owns {
            return Ok(node);
        }
        if !self.parents(id, &node).any(|parent| self.reaches(user, (id, node), parent)) {
            return Err(about(denial(user, "look into its directory")));
        }
        if node.is_directory() && wanted != 0 && wanted & SEARCH == 0 {
            return Err(about(ErrorCode::IsDirectory.because("is a directory")));
        }
        if !(owns && user.owner_override) {
            self.check_mode(user, &node, wanted).map_err(about)?;
        }
        Ok(node)
    }

    /// Whether the user gets to a node by its name in `parent`, which is `NONE` if it has none.
    fn reaches(&self, user: &User, mut top: (FileId, Node), parent: FileId) -> bool {
        for above in self.lineage(parent) {
            if !self.allows(&above.1, user, SEARCH) {
                return false;
            }
            top = above;
        }
        match top {
            (id, Node { detached: Some(Reason::Trashed), .. }) => {
                let was = self.detached(id, Reason::Trashed);
                was.audience == Audience::Everybody
                    || (was.audience == Audience::Group && user.groups.contains(&was.group))
                    || self.may_undelete(user.id, id)
            }
            (_, top) => top.detached.is_none(),
        }
    }

    /// As [`Self::check`], but a directory needs only the same bits as a file.
    pub fn check_any_kind(&self, user: Option<&User>, of: &NodeRef, wanted: u16) -> Result<()> {
        self.check(user, of, 0)?;
        match (user, self.look_up(of)) {
            (Some(user), Ok((id, node))) => self
                .check_mode(user, &node, wanted)
                .map_err(|why| why.about(format_args!("file {id}"))),
            _ => Ok(()),
        }
    }

    /// Whether the user may bring back this entry of the trash.
    pub fn may_undelete(&self, user: u32, id: FileId) -> bool {
        [0, self.known(id).owner].contains(&user)
            || self.detached(id, Reason::Trashed).remover == user
    }

    /// True too for whatever a purge passes over.
    pub fn may_purge(&self, user: &User, id: FileId) -> bool {
        self.node(id).is_none_or(|node| match node.detached {
            Some(Reason::Trashed) => self.may_undelete(user.id, id),
            Some(Reason::Draft | Reason::Truncated) => node.is_controlled_by(user),
            None | Some(Reason::Purged | Reason::Copy) => true,
        })
    }

    /// Who can reach the entries of a directory, erring towards fewer.
    pub(super) fn audience(&self, directory: FileId) -> (Audience, u32) {
        let has_list = |node: &Node| self.acls(node).access.is_some();
        let closed = self
            .lineage(directory)
            .map(|(_, it)| it)
            .filter(|it| it.mode & 0o011 != 0o011 || has_list(it));
        closed.fold((Audience::Everybody, 0), |so_far, node| {
            let own = (Audience::Group, node.group);
            let agrees = so_far.0 == Audience::Everybody || so_far == own;
            if agrees && node.mode & 0o010 != 0 && !has_list(&node) {
                own
            } else {
                (Audience::Nobody, 0)
            }
        })
    }
}
