@0xb2551233a1a989e4;
# Types that the master's and the chunkservers' protocols share.

annotation id(field, param) :Text;
# The kind of id that a UInt64 holds, for bindings that give each kind its own type.

annotation optional(field, param) :Void;
# The field may be null.

annotation otherwise(enumerant) :Void;
# Later releases may add values to this enum. Take one that is not known for this.

struct Error {
  # Why a request failed. A reply that has one has nothing else.

  code @0 :ErrorCode;
  retry @1 :Retry;
  message @2 :Text;
  # For people. Programs go by `code` and `retry`.
  leader @3 :Text;
  # With `notLeader`: the leader's address, if it is known.
  culprit @4 :UInt64 $id("DiskId");
  # The other replica that made a chunkserver fail the request, or 0.
  position @5 :UInt64;
  # With a master's `unknownOutcome`: a value for `RequestId.since`, or 0.
}

enum Retry {
  # Where a failed request may succeed.

  never @0 $otherwise;
  here @1;
  # At the same server, after a pause.
  otherReplica @2;
  # At another replica; when none is left, with a fresh location.
  master @3;
  # With a fresh lease or location from the master.
  leader @4;
  # At another master.
}

enum ErrorCode {
  invalid @0;
  # The request is malformed or breaks a stated limit.
  notFound @1;
  exists @2;
  notDirectory @3;
  isDirectory @4;
  notEmpty @5;
  tooLarge @6;
  noSpace @7;
  denied @8;
  # The credential, the user or the token does not allow it. It had no effect.
  unavailable @9;
  # A server that the request needs did not answer. The request may have taken effect.
  busy @10;
  # Refused for lack of memory, or because the server is still starting. It had no effect.
  notLeader @11;
  notPrimary @12;
  # The replica holds no lease at that version, or lost it. A mutation may have taken effect.
  noReplica @13;
  # The chunkserver has no current replica of the chunk on that disk.
  unsure @14;
  # The replica cannot tell whether the bytes asked for are committed.
  corrupt @15;
  # Stored bytes failed their checksum.
  io @16;
  # A disk failed or hangs.
  sealed @17;
  # The append is not in this chunk and never will be.
  outOfOrder @18;
  # The mutation's predecessor has not arrived. It had no effect.
  unknownOutcome @19;
  # The request may or may not have taken effect, and nobody remembers.
  layoutChanged @20;
  # The range lies beyond the chunk's span, which has shrunk since it was located.
  wrongCluster @21;
  wrongShard @22;
  # The chunkserver was restarted with another number of shards. Connect again.
  rolledBack @23;
  # The master was started from old metadata, and holds all changes.
  unregistered @24;
  # The master does not know this chunkserver's ticket.
  quotaExceeded @25;
  # A directory would hold more bytes or files than its quota allows. It had no effect.
  expired @26;
  # The token is too old, or from a master that the chunkserver has not heard yet. It had no effect.
  # Get the location or the lease again, and report no failure.
  crossesQuota @27;
  # A link or a rename would put a file's names under different nearest quotas.
  locked @28;
  # Another owner's lock is in the way.
  sessionEnded @29;
  # The lock session has expired or was ended. It had no effect.
  other @30 $otherwise;
  # Go by `retry`.
  notAttached @31;
  # The staged or shared chunks cannot be used here. The change had no effect, and no attempt under its
  # request id ever will. Write the bytes under a lease.
}

struct User {
  # Whom the master judges a request as. User 0 may do anything to any file.

  id @0 :UInt32;
  groups @1 :List(UInt32);
  # What the user makes gets the first. At least one, and at most 256.
  ownerOverride @2 :Bool;
  # It may read and write its own files by id whatever their modes are, as through an open descriptor.
  session @3 :UInt64 $id("SessionId");
  # If not 0, the lock session that its locks belong to. Once that has ended it can change nothing.
}

struct Replica {
  # Where a copy of a chunk is.

  disk @0 :UInt64 $id("DiskId");
  address @1 :Text;
  # The chunkserver's `host:port`.
  rack @2 :Text;
  # Its rack label, or empty.
}

struct Chunk {
  # What the master has committed about a chunk. A reader shows it to a replica, which learns from
  # it whether it is current and which of its bytes are committed.

  handle @0 :UInt64 $id("ChunkHandle");
  version @1 :UInt64 $id("Version");
  closed @2 :Bool;
  # No mutation can happen at this version any more.
  serial @3 :UInt64 $id("Serial");
  # Every current replica has reached this mutation. If `closed`, it is the last one.
}

struct Voucher {
  # A chunkserver's word that one of its disks has durably stored a staged chunk.
  disk @0 :UInt64 $id("DiskId");
  signature @1 :Data;
  # It covers the disk, and the chunk's handle, length and checksum.
}

struct Range {
  # The bytes from `start` up to, but without, `end`.

  start @0 :UInt64;
  end @1 :UInt64;
}

struct Mark {
  # A point in the master's history. Chunkservers keep the furthest that they have seen, which
  # exposes a master that was started from an old copy of its folder.

  index @0 :UInt64;
  # A position in the log.
  era @1 :UInt64;
  # The random number that the leader of the time drew when it took office.
}
