@0xe48b6f0d3a7c1592;
# The rarer values of the master's table. docs/master-format.md gives its keys and the packed ones.

using Common = import "../common.capnp";
using Master = import "../master.capnp";
using Log = import "log.capnp";
using Common.id;

struct RememberedError {
  # The error with which a change was answered, as the table of replies keeps it.

  code @0 :Common.ErrorCode;
  retry @1 :Common.Retry;
  message @2 :Text;
  leader @3 :Text;
  culprit @4 :UInt64 $id("DiskId");
}

struct Summary {
  # All that a master holds in memory beside the table.

  chunkSize @0 :UInt64;
  position @1 :UInt64;
  clockMs @2 :UInt64;
  nextFile @3 :UInt64 $id("FileId");
  numbersEnd @4 :UInt64;
  # Chunk handles and versions from here on have never been reserved.
  replies @5 :UInt64;
  # How many were ever remembered.
  forgotten @6 :UInt64;
  # The position of the latest reply that is no longer remembered.
  chunks @7 :UInt64;
  trashEntries @8 :UInt64;
  eras @9 :List(Era);
  disks @10 :List(Log.KnownDisk);
  cloneLimits @11 :Master.CloneLimits;
  open @12 :List(UInt64) $id("ChunkHandle");
  snapshots @13 :List(Snapshot);
  cuts @14 :List(Chore);
  # Truncated files that still hold chunks beyond their last.
  newGoals @15 :List(Chore);
  # Files whose goal has not reached all their chunks.
  epoch @16 :UInt64;
  # Where all counters went on from at the last restore, or 0.
  quarantineEnd @17 :UInt64;
  # A chunk with a lower handle is no garbage unless the table says that it was dropped.
  revoked @18 :List(UInt64) $id("CredentialId");
  # In the order of their revocation.
  sessions @19 :List(UInt64) $id("SessionId");
  endedSessions @20 :List(UInt64) $id("SessionId");
  locks @21 :List(HeldLock);
  level @22 :UInt32;
  # The feature level. 0 means 1.
  lastOrder @23 :Master.RequestId;
  # The id of the latest order, with the position at which it began as `since`.
  regrouping @24 :List(UInt64) $id("FileId");
  # Removed directories that have yet to get back what was removed from them just before.
}

struct HeldLock {
  file @0 :UInt64 $id("FileId");
  session @1 :UInt64 $id("SessionId");
  lock @2 :Master.Lock;
}

struct ExtendedList {
  attributes @0 :List(Master.Extended);
}

struct Era {
  id @0 :UInt64;
  first @1 :UInt64;
  last @2 :UInt64;
  # The positions of its first and its latest command.
}

struct Chore {
  file @0 :UInt64 $id("FileId");
  offset @1 :UInt64;
  # The chunks that start here or later are left.
}

struct Snapshot {
  # One that is being copied.

  copy @0 :UInt64 $id("FileId");
  source @1 :UInt64 $id("FileId");
  to @2 :Data;
  position @3 :UInt64;
  # Of its latest step.
  descent @4 :List(Level);
  # The nodes that are partly copied, from the top down.
}

struct Level {
  source @0 :UInt64 $id("FileId");
  copy @1 :UInt64 $id("FileId");
  after @2 :Data;
  # A directory's entries up to this name have been copied.
  offset @3 :UInt64;
  # A file's chunks that start before this have been copied.
}

struct Detached {
  # About a node that is in no directory. It holds for all that is below the node too.

  path @0 :Data;
  # Where it was, or was meant to go.
  position @1 :UInt64;
  wallNs @2 :UInt64;
  # When it was detached.
  expiresMs @3 :UInt64;
  # On the cluster's clock.
  remover @4 :UInt32;
  audience @5 :Audience;
  group @6 :UInt32;
}

enum Audience {
  # Who could reach a node through the directories that it was removed from, beside its owner and
  # its remover.

  nobody @0;
  group @1;
  everybody @2;
}
