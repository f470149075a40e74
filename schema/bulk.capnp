@0x903c3afc74fe621a;
# Bulk frames: a chunkserver's fast protocol, for the Rust client, its peers and the master.
#
# Integers outside Cap'n Proto messages are little-endian. The caller opens with 16 bytes:
# "GFSBULK1", the shard that it wants (UInt32, taken modulo the number of shards) and the interval
# of pulses in milliseconds (UInt32). The server answers "GFSBULK1", its number of shards and a UInt32
# of feature bits. There are none yet, and callers ignore those that they do not know. An unknown
# operation closes the connection. So the master goes by the feature level that the server has registered
# with, and gives clients no token for an operation above the cluster's level.
# A chunk belongs to shard `handle % shards`.
#
# Then each frame is: the header's size (UInt32), the header's CRC32C (UInt32), the header (a
# `Request` or a `Reply` in the standard serialisation), and the payload that its `parts` describe.
# Replies come in any order. A server that is at work and has nothing to say sends a pulse: a frame
# whose header is empty.

using Common = import "common.capnp";
using Replicas = import "replica.capnp";
using Common.id;
using Common.optional;
using import "chunkserver.capnp".Sequence;

struct Part {
  # At most 64 KiB of a payload. A push or a mutation has at most 16, and one more for each KiB.

  length @0 :UInt32;
  checksum @1 :UInt32;
}

struct Request {
  id @0 :UInt64;
  # Repeated in the reply. 0 asks for no reply.
  disk @1 :UInt64 $id("DiskId");
  handle @2 :UInt64 $id("ChunkHandle");
  operation @3 :Operation;
  parts @4 :List(Part);
  token @5 :Data;
  # That of the chunk's `Location`, for the operations of clients. The others need the right credential.
}

struct Operation {
  union {
    # From clients.

    read @0 :Read;
    # Answered by `length` and the bytes.
    reserve @17 :Reserve;
    # Answered when it is the record's turn to be pushed, or by the error `sealed`.
    push @1 :Push;
    discard @2 :Discard;
    mutate @3 :Mutate;
    # Answered by `placed`.
    recall @16 :Recall;
    # Answered by `placed`, or by the error `sealed`.
    stage @20 :Stage;
    # Level 2. Answered by `vouchers`.

    # Between replicas.

    apply @4 :Batch;
    confirm @5 :Point;
    # Asks the primary to answer once this batch is committed.
    describe @6 :Void;
    # Answered by `description`.
    fetch @7 :Fetch;
    # Answered by the bytes, committed or not.

    # From the master.

    create @8 :Create;
    fence @9 :UInt64 $id("Version");
    # Durably refuse older versions. Answered by `state`.
    adopt @10 :Adopt;
    # Answered by `state`.
    grant @11 :Grant;
    seal @12 :UInt64 $id("Version");
    # Has the primary commit the end of appends.
    release @13 :UInt64 $id("Version");
    # Has the primary finish its batch and give up its lease. Answered by `state`.
    verify @14 :Void;
    # Checks every block. Answered by `state`.
    addDisk @15 :Text;
    lastWrite @19 :Void;
    # Level 2. Answered by `written`.

    # From administrators.

    requests @18 :Void;
    # Answered by the latest lines of the request log.
  }
}

struct Read {
  # As `Chunkserver.read`.

  chunk @0 :Common.Chunk;
  offset @1 :UInt64;
  length @2 :UInt64;
}

struct Reserve {
  # Asks the primary to keep room for a record that has never been sent, so that it is not pushed in
  # vain. An append needs no reservation, and one that has it may still be refused.

  push @0 :UInt64 $id("PushId");
  version @1 :UInt64 $id("Version");
  bytes @2 :UInt64;
}

struct Push {
  # One piece of the data of a mutation to come, kept in memory and passed on at once. Pieces are
  # sent in order on one connection, and only the last asks for a reply, which says that the whole
  # chain has all of them.

  push @0 :UInt64 $id("PushId");
  version @1 :UInt64 $id("Version");
  offset @2 :UInt64;
  total @3 :UInt64;
  chain @4 :List(Common.Replica);
  # The replicas after this one.
}

struct Discard {
  # Frees pushed data that no mutation will use.

  pushes @0 :List(UInt64) $id("PushId");
  chain @1 :List(Common.Replica);
}

struct Mutate {
  # A write or an append, at the primary. It takes mutations in the order of the connection.

  version @0 :UInt64 $id("Version");
  sequence @1 :Sequence;
  append @2 :Bool;
  offset @3 :UInt64;
  # For a write.
  push @4 :UInt64 $id("PushId");
  # 0 if the data is this frame's payload, which the primary then passes on.
}

struct Recall {
  # Asks any replica of a chunk that is closed for good what became of an append. It changes nothing.

  chunk @0 :Common.Chunk;
  sequence @1 :Sequence;
}

struct Stage {
  # Stores the frame's payload as a closed chunk, under the token of a ticket, and passes it on. A replica
  # takes only the first bytes that come for a handle. The answer has a voucher for each replica that has
  # stored them, from this one on, and is an error only if there is none.
  version @0 :UInt64 $id("Version");
  chain @1 :List(Common.Replica);
  # The replicas after this one.
}

struct Batch {
  # Mutations in the primary's order. A replica applies them atomically and durably.

  point @0 :Point;
  writes @1 :List(BatchWrite);
  producers @2 :List(Replicas.Producer);
  dropped @3 :List(UInt64) $id("ProducerId");
  seal @4 :Bool;
  primary @5 :Common.Replica;
  mark @6 :Common.Mark;
}

struct BatchWrite {
  offset @0 :UInt64;
  length @1 :UInt64;
  push @2 :UInt64 $id("PushId");
  # 0 if the data is next in this frame's payload.
}

struct Point {
  version @0 :UInt64 $id("Version");
  serial @1 :UInt64 $id("Serial");
}

struct Fetch {
  since @0 :Point;
  # The replica must have exactly this serial, at this version or a later one.
  range @1 :Common.Range;
  background @2 :Bool;
  # Give way to clients.
}

struct Create {
  # The frame's payload, if it has one, is what the chunk starts with: the bytes of a tiny file.

  version @0 :UInt64 $id("Version");
  span @1 :UInt64;
}

struct Adopt {
  # Become equal to the sources, by their last batch or by a whole copy, and take `version`.

  version @0 :UInt64 $id("Version");
  target @1 :Point;
  # The committed version, and the serial to reach.
  sources @2 :List(Common.Replica);
  span @3 :UInt64;
  # Cut the chunk to this, if it is not 0.
  seal @4 :Bool;
  copy @5 :Copy $optional;
  # Copy everything, whatever is here already.
}

struct Copy {
  bytesPerSecond @0 :UInt64;
  # 0 if a client is waiting: the copy then gives way to nothing.
  salvage @1 :Bool;
  # Go on past blocks that are corrupt at every source. They stay corrupt in the copy.
  original @2 :UInt64 $id("ChunkHandle");
  # If not 0, the sources hold the bytes under this handle: a copy on write. One that is on this
  # server is tried first.
}

struct Grant {
  version @0 :UInt64 $id("Version");
  members @1 :List(Common.Replica);
  # The primary first.
  leaseMs @2 :UInt64;
  recordLimit @3 :UInt64;
  mark @4 :Common.Mark;
}

struct Reply {
  id @0 :UInt64;
  answer @1 :Answer;
  parts @2 :List(Part);
}

struct Answer {
  union {
    done @0 :Void;
    error @1 :Common.Error;
    length @2 :UInt64;
    # As `chunkLength` of `Chunkserver.read`.
    placed @3 :Placed;
    state @4 :Replicas.ReplicaState;
    description @5 :Description;
    written @6 :Written;
    vouchers @7 :List(Common.Voucher);
  }
}

struct Written {
  # The last batch with data that a replica has taken since its server started.

  serial @0 :UInt64 $id("Serial");
  # 0 if there was none.
  wallNs @1 :UInt64;
  ageNs @2 :UInt64;
  # When that was by the server's time of day, and how long ago by its steady clock.
  length @3 :UInt64;
  # The replica's, in any case.
}

struct Placed {
  offset @0 :UInt64;
  repeated @1 :Bool;
  # An earlier attempt had succeeded, so this one's pushed data went unused.
}

struct Description {
  state @0 :Replicas.ReplicaState;
  checksums @1 :List(UInt32);
  producers @2 :List(Replicas.Producer);
}
