//! Whose session it is, and so what it may do.

use gfs_schema::common::User;
use gfs_schema::limits::GROUPS_MAX;
use gfs_schema::{CredentialId, ErrorCode, Result, SessionId};
use gfs_wire::security::{Identity, Peer, Role};
use gfs_wire::token::denied;

#[derive(Clone)]
pub struct Visitor {
    /// `None` in a cluster without credentials.
    peer: Peer,
    /// `None` for an administrator, and for a monitor.
    user: Option<User>,
}

/// A machine's own user stands in for root, and its own group for root's.
fn squashed(machine: &User, mut user: User) -> User {
    if user.id == 0 {
        return machine.clone();
    }
    user.groups
        .iter_mut()
        .filter(|group| **group == 0)
        .for_each(|group| *group = machine.groups[0]);
    user
}

impl Visitor {
    /// The caller has made sure that there is a `peer` if the cluster has credentials.
    pub(crate) fn new(peer: Peer, wanted: Option<User>) -> Result<Self> {
        if wanted.as_ref().is_some_and(|user| !(1..=GROUPS_MAX).contains(&user.groups.len())) {
            return Err(
                ErrorCode::Invalid.because(format_args!("a user has 1 to {GROUPS_MAX} groups"))
            );
        }
        let (owner_override, session) =
            wanted.as_ref().map(|it| (it.owner_override, it.session)).unwrap_or_default();
        let user = match (peer.as_deref(), wanted) {
            (None | Some(Identity { role: Role::Admin, .. }), wanted) => wanted,
            (Some(Identity { role: Role::Monitor, .. }), None) => None,
            (Some(Identity { role: Role::Machine, user, .. }), Some(wanted)) => {
                Some(squashed(user, wanted))
            }
            (Some(Identity { role: Role::User | Role::Machine, user, .. }), wanted)
                if wanted.as_ref().is_none_or(|wanted| wanted.id == user.id) =>
            {
                Some(user.clone())
            }
            (Some(other), _) if other.role.is_server() => {
                return Err(denied(&format!("the credential of {other} is no client's")));
            }
            (Some(other), _) => {
                return Err(denied(&format!("{other} may not act for another user")));
            }
        };
        Ok(Self { peer, user: user.map(|user| User { owner_override, session, ..user }) })
    }

    fn role(&self) -> Role {
        self.peer.as_ref().map_or(Role::Admin, |peer| peer.role)
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.peer.as_deref()
    }

    pub(crate) fn credential(&self) -> CredentialId {
        self.peer.as_ref().map_or(CredentialId::NONE, |peer| peer.id)
    }

    pub(crate) fn session(&self) -> SessionId {
        self.user.as_ref().map_or(SessionId::NONE, |user| user.session)
    }

    /// Whose rights its requests about files are held to, if anyone's.
    pub(crate) fn user(&self) -> Result<Option<&User>> {
        match self.role() {
            Role::Monitor => Err(denied("a monitor's credential opens no file")),
            _ => Ok(self.user.as_ref()),
        }
    }

    pub(crate) fn check_admin(&self) -> Result<()> {
        let is_admin = self.role() == Role::Admin && self.user.is_none();
        if is_admin { Ok(()) } else { Err(denied("this needs an administrator's credential")) }
    }

    /// Events may name any file.
    pub fn sees_events(&self) -> bool {
        self.check_admin().is_ok()
    }
}
