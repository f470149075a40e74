//! What the request log says of a client's call.

use bytes::Bytes;
use gfs_schema::Call;
use gfs_schema::master::*;
use gfs_wire::requests::Subject;

pub trait Described: Call {
    fn describe(&self) -> (&'static str, Subject);
    fn add_reply(_: &Self::Reply, _: &mut Subject) {}
}

fn at(path: &Bytes) -> Subject {
    Subject { path: path.clone(), ..Subject::default() }
}

fn of(node: &NodeRef) -> Subject {
    match node {
        NodeRef::Path(path) => at(path),
        NodeRef::Id(file) => Subject { file: *file, ..Subject::default() },
    }
}

fn once(request: RequestId, subject: Subject) -> Subject {
    Subject { client: request.client, sequence: request.sequence, ..subject }
}

fn add_location(location: &Location, subject: &mut Subject) {
    (subject.chunk, subject.version) = (location.chunk.handle, location.chunk.version);
    subject.offset = Some(location.start);
}

/// Writes each as `Call: |call| its name and subject`, and then `, |reply, subject| what that adds`.
macro_rules! described {
    ($($kind:ty: |$call:pat_param| $described:expr $(, |$reply:ident, $subject:ident| $added:expr)?;)*) => {$(
        impl Described for $kind {
            fn describe(&self) -> (&'static str, Subject) {
                let $call = self;
                $described
            }
            $(fn add_reply($reply: &Self::Reply, $subject: &mut Subject) {
                $added
            })?
        }
    )*};
}

described! {
    StatCall: |call| ("stat", of(&call.node)), |reply, it| it.file = reply.info.id;
    ListCall: |call| ("list", at(&call.path));
    FindCall: |call| ("find", at(&call.glob));
    UsageCall: |call| ("usage", of(&call.node));
    QuotaRoomCall: |call| ("quotaRoom", of(&call.node));
    CountSpaceCall: |_| ("countSpace", Subject::default());
    LocateCall: |call| ("locate", of(&call.node)), |reply, it| {
        (it.file, it.bytes) = (reply.info.id, reply.tiny.len() as u64);
        reply.chunks.iter().take(1).for_each(|first| add_location(first, it))
    };
    LeaseCall: |call| ("lease", of(&NodeRef::Id(call.file))), |reply, it| add_location(&reply.location, it);
    TicketsCall: |call| ("tickets", of(&call.place));
    ReleaseCall: |call| ("release", Subject { chunk: call.handle, version: call.version, ..Subject::default() });
    TruncateCall: |call| {
        ("truncate", once(call.request, Subject { offset: Some(call.size), ..of(&NodeRef::Id(call.file)) }))
    };
    SnapshotCall: |call| ("snapshot", once(call.request, Subject { to: call.to.clone(), ..at(&call.from) }));
    ChangeCall: |call| {
        let (name, subject) = describe_change(&call.change);
        (name, once(call.request, subject))
    }, |reply, it| it.file = reply.info.id;
    ExtendedCall: |call| ("extended", of(&call.node));
    AclsCall: |call| ("acls", of(&call.node));
    TestLockCall: |call| ("testLock", of(&NodeRef::Id(call.file)));
    AwaitLockCall: |call| ("awaitLock", of(&NodeRef::Id(call.file)));
    RenewCall: |_| ("renew", Subject::default());
    StatusCall: |_| ("status", Subject::default());
    ListTrashCall: |_| ("listTrash", Subject::default());
    AdministerCall: |_| ("administer", Subject::default());
    PageLinkCall: |_| ("pageLink", Subject::default());
}

fn describe_change(change: &Change) -> (&'static str, Subject) {
    match change {
        Change::MakeDirectory { path, .. } => ("makeDirectory", at(path)),
        Change::Create { path, .. } => ("create", at(path)),
        Change::Draft { path, .. } => ("draft", at(path)),
        Change::Publish { file, path, .. } => ("publish", Subject { file: *file, ..at(path) }),
        Change::Discard { file } => ("discardDraft", of(&NodeRef::Id(*file))),
        Change::Rename { from, to, .. } => ("rename", Subject { to: to.clone(), ..at(from) }),
        Change::Exchange { path, other } => ("exchange", Subject { to: other.clone(), ..at(path) }),
        Change::Extend { file, size } => {
            ("extend", Subject { offset: Some(*size), ..of(&NodeRef::Id(*file)) })
        }
        Change::Punch { file, range } => {
            ("punch", Subject { offset: Some(range.start), ..of(&NodeRef::Id(*file)) })
        }
        Change::Remove { path, .. } => ("remove", at(path)),
        Change::Undelete { path, to } => ("undelete", Subject { to: to.clone(), ..at(path) }),
        Change::SetGoal { path, .. } => ("setGoal", at(path)),
        Change::SetAttributes { node, .. } => ("setAttributes", of(node)),
        Change::MakeNode { path, .. } => ("makeNode", at(path)),
        Change::Link { file, path } => ("link", Subject { file: *file, ..at(path) }),
        Change::SetExtended { node, .. } => ("setExtended", of(node)),
        Change::SetAcl { node, .. } => ("setAcl", of(node)),
        Change::Share { file, range, .. } => {
            ("share", Subject { offset: Some(range.start), ..of(&NodeRef::Id(*file)) })
        }
        Change::BeginSession { .. } => ("beginSession", Subject::default()),
        Change::EndSession { .. } => ("endSession", Subject::default()),
        Change::Lock { file, .. } => ("lock", of(&NodeRef::Id(*file))),
        Change::Purge { .. } => ("purge", Subject::default()),
        Change::SetQuota { path, .. } => ("setQuota", at(path)),
        Change::WriteTiny { file, offset, data } => {
            let (offset, bytes) = (Some(*offset), data.len() as u64);
            ("writeTiny", Subject { offset, bytes, ..of(&NodeRef::Id(*file)) })
        }
        Change::PutStaged { path, chunk, .. } => {
            ("putStaged", Subject { chunk: chunk.handle, bytes: chunk.length, ..at(path) })
        }
        Change::WriteStaged { file, chunk, .. } => {
            let subject = of(&NodeRef::Id(*file));
            ("writeStaged", Subject { chunk: chunk.handle, bytes: chunk.length, ..subject })
        }
        Change::PutTiny { path, data, .. } => {
            ("putTiny", Subject { bytes: data.len() as u64, ..at(path) })
        }
    }
}
