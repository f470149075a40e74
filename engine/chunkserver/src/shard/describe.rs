//! What the request log says of a request.

use gfs_schema::bulk::{Operation, Request};
use gfs_wire::requests::Subject;

use crate::replica::{Key, Pushes};

/// `bytes` is the size of its payload.
pub fn request(request: &Request, bytes: u64, pushes: &Pushes) -> (&'static str, Subject) {
    let mut it = Subject { chunk: request.handle, bytes, ..Subject::default() };
    let name = match &request.operation {
        Operation::Read(read) => {
            (it.version, it.offset, it.bytes) =
                (read.chunk.version, Some(read.offset), read.length);
            if read.length == 0 { "length" } else { "read" }
        }
        Operation::Reserve(reserve) => {
            (it.version, it.push, it.bytes) = (reserve.version, reserve.push, reserve.bytes);
            "reserve"
        }
        Operation::Push(push) => {
            (it.version, it.push, it.offset) = (push.version, push.push, Some(push.offset));
            "push"
        }
        Operation::Mutate(mutate) => {
            (it.version, it.push) = (mutate.version, mutate.push);
            (it.client, it.sequence) = (mutate.sequence.producer.0, mutate.sequence.number);
            it.offset = (!mutate.append).then_some(mutate.offset);
            it.bytes += pushes.total_bytes(Key::of(request), mutate.push);
            if mutate.append { "append" } else { "write" }
        }
        Operation::Recall(recall) => {
            (it.client, it.sequence) = (recall.sequence.producer.0, recall.sequence.number);
            "recall"
        }
        Operation::Apply(batch) => {
            let end = batch.writes.iter().map(|it| it.offset.saturating_add(it.length)).max();
            (it.version, it.offset) =
                (batch.point.version, batch.writes.iter().map(|it| it.offset).min());
            it.bytes = end.zip(it.offset).map_or(0, |(end, start)| end - start);
            "apply"
        }
        Operation::Fetch(fetch) => {
            it.offset = Some(fetch.range.start);
            "fetch"
        }
        Operation::Stage(stage) => {
            (it.version, it.offset) = (stage.version, Some(0));
            // It counts as one write, at the end of its chain.
            if stage.chain.is_empty() { "write" } else { "stage" }
        }
        Operation::Discard(_) => "discard",
        Operation::Confirm(_) => "confirm",
        Operation::Describe => "describe",
        Operation::Create(_) => "createReplica",
        Operation::Fence(_) => "fence",
        Operation::Adopt(_) => "adopt",
        Operation::Grant(_) => "grant",
        Operation::Seal(_) => "seal",
        Operation::Release(_) => "surrender",
        Operation::Verify => "verify",
        Operation::LastWrite => "lastWrite",
        Operation::AddDisk(_) => "addDisk",
        Operation::Requests => "requests",
    };
    it.version = match &request.operation {
        Operation::Create(create) => create.version,
        Operation::Adopt(adopt) => adopt.version,
        Operation::Grant(grant) => grant.version,
        Operation::Fence(version) | Operation::Seal(version) | Operation::Release(version) => {
            *version
        }
        _ => it.version,
    };
    (name, it)
}
