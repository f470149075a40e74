//! Access control lists, which the kernel reads and sets as two extended attributes.

use std::ffi::OsStr;
use std::sync::Arc;

use fuser::asynchronous::{RequestContext, Result};
use fuser::{Errno, INodeNo};
use gfs_client::cluster::{Acl, AclGrant, Acls};
use gfs_client::{Client, ErrorKind};

use crate::convert::{errno_but, errno_by_id};
use crate::interrupt::unless_killed;
use crate::kernel_view::Stat;
use crate::shared::Shared;

// A value is this version, and then a tag, the rights and an id for each entry, in the order of the tags.
const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;
const NO_ID: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Access,
    Default,
}

impl Kind {
    const ALL: [Self; 2] = [Self::Access, Self::Default];

    pub fn named(name: &OsStr) -> Option<Self> {
        Self::ALL.into_iter().find(|it| it.name() == name)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Access => "system.posix_acl_access",
            Self::Default => "system.posix_acl_default",
        }
    }

    fn of(self, acls: &Acls) -> Option<&Acl> {
        if self == Self::Access { acls.access.as_ref() } else { acls.defaults.as_ref() }
    }
}

fn encode(acl: &Acl) -> Vec<u8> {
    let mut value = VERSION.to_vec();
    let mut add = |tag: u16, rights: u16, id: u32| {
        value.extend([tag, rights & 7].map(u16::to_le_bytes).as_flattened());
        value.extend(id.to_le_bytes());
    };
    add(OWNER, acl.mode >> 6, NO_ID);
    acl.users.iter().for_each(|it| add(USER, it.rights.into(), it.id));
    add(OWNING_GROUP, if acl.has_mask { acl.group.into() } else { acl.mode >> 3 }, NO_ID);
    acl.groups.iter().for_each(|it| add(GROUP, it.rights.into(), it.id));
    if acl.has_mask {
        add(MASK, acl.mode >> 3, NO_ID);
    }
    add(OTHERS, acl.mode, NO_ID);
    value
}

/// The kernel has checked the list, but not the order of its ids.
fn decode(value: &[u8]) -> Result<Acl> {
    let mut acl = Acl::default();
    for entry in value.strip_prefix(&VERSION).ok_or(Errno::EINVAL)?.as_chunks::<8>().0 {
        let entry = u64::from_le_bytes(*entry);
        let grant = AclGrant { id: (entry >> 32) as u32, rights: (entry >> 16) as u8 };
        let with = |shift: u16| acl.mode & !(7 << shift) | u16::from(grant.rights) << shift;
        match entry as u16 {
            OWNER => acl.mode = with(6),
            USER => acl.users.push(grant),
            OWNING_GROUP => (acl.mode, acl.group) = (with(3), grant.rights),
            GROUP => acl.groups.push(grant),
            MASK => (acl.mode, acl.has_mask) = (with(3), true),
            OTHERS => acl.mode = with(0),
            _ => return Err(Errno::EINVAL),
        }
    }
    for grants in [&mut acl.users, &mut acl.groups] {
        grants.sort_by_key(|it| it.id);
    }
    if acl.users.windows(2).chain(acl.groups.windows(2)).any(|pair| pair[0].id == pair[1].id) {
        return Err(Errno::EINVAL);
    }
    Ok(acl)
}

/// The kernel asks after each look-up by a user who is not the owner, so a node without lists costs no call.
async fn fetch(shared: &Shared, context: &RequestContext, ino: INodeNo) -> Result<Acls> {
    let (id, has_acl) = (shared.id(ino), shared.inodes.get(ino).map(|it| it.view().has_acl()));
    if has_acl == Some(false) {
        return Ok(Acls::default());
    }
    let ask = |client: Client| async move {
        // A master of the first release has no call for lists.
        if has_acl.is_none() && !client.stat_id(id).await.map_err(errno_by_id)?.has_acl {
            return Ok(Acls::default());
        }
        client.acls(id).await.map_err(errno_by_id)
    };
    unless_killed(context, shared.describe(context, id, ask)).await
}

pub async fn get(
    shared: &Shared,
    context: &RequestContext,
    ino: INodeNo,
    kind: Kind,
) -> Result<Vec<u8>> {
    kind.of(&fetch(shared, context, ino).await?).map(encode).ok_or(Errno::ENODATA)
}

/// The names of the attributes that stand for the node's lists.
pub async fn names(
    shared: &Shared,
    context: &RequestContext,
    ino: INodeNo,
) -> Result<Vec<&'static str>> {
    let acls = fetch(shared, context, ino).await?;
    Ok(Kind::ALL.into_iter().filter(|it| it.of(&acls).is_some()).map(Kind::name).collect())
}

/// Sets a list, or removes it if there is no `value`.
pub async fn set(
    shared: &Arc<Shared>,
    context: &RequestContext,
    (ino, kind): (INodeNo, Kind),
    value: Option<&[u8]>,
) -> Result<()> {
    let (id, acl, asked) = (shared.id(ino), value.map(decode).transpose()?, shared.inodes.now());
    let set = move |shared: Arc<Shared>, client: Client| async move {
        let _change = shared.directories.change();
        if let Some(file) = shared.handles.open_file(id) {
            file.wait_for_writes().await;
        }
        client.set_acl(id, kind == Kind::Default, acl).await.map_err(errno_but([
            (ErrorKind::NotFound, Errno::ESTALE),
            (ErrorKind::PermissionDenied, Errno::EPERM),
            (ErrorKind::TooLarge, Errno::ENOSPC),
            // The list has been checked, so it is the cluster's feature level that is too low.
            (ErrorKind::InvalidInput, Errno::EOPNOTSUPP),
        ]))
    };
    let changed = shared.change(context, Some(id), set).await?;
    // The kernel asks for the new mode by itself. It must then be told of the list too.
    shared.inodes.get(ino).inspect(|it| it.view().observe_rights(Stat::of(&changed), asked));
    Ok(())
}
