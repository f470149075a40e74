@0xef092c2a6c08b3b5;
# The changes in the master's log.

using Common = import "../common.capnp";
using Master = import "../master.capnp";
using Common.id;
using Common.optional;

struct Command {
  request @0 :Master.RequestId $optional;
  wallNs @1 :UInt64;
  # The leader's time of day, for times that people see.
  clockMs @2 :UInt64;
  # The cluster's clock, which only runs while a leader does and never jumps. It ages the trash.
  keepMs @3 :UInt64;
  # How long whatever this command puts in the trash is kept.
  action @4 :Action;
  era @5 :UInt64;
  # The era of the leader that decided this. In any other era it is refused, `beginEra` apart.
  user @6 :Common.User $optional;
  # Whose rights it is held to. None for an administrator, and for the master itself.
}

struct Action {
  union {
    beginEra @0 :UInt64;
    # A leader's first command, with a random number.
    reserve @1 :UInt64;
    # Sets aside this many numbers, never used before, for chunk handles and versions.
    change @2 :Master.Change;
    addChunk @3 :AddChunk;
    setChunk @4 :SetChunk;
    truncate @5 :Truncate;
    reclaim @6 :UInt32;
    # Does at most this many steps of what is left over: the rest of long truncations and changes
    # of goal, then removing nodes and chunks whose time is up. With 0 it only moves the clock.
    setDisk @7 :KnownDisk;
    forgetDisk @8 :UInt64 $id("DiskId");
    # Also takes it out of the members of open chunks.
    limitClones @9 :Master.CloneLimits;
    beginSnapshot @10 :BeginSnapshot;
    continueSnapshot @11 :ContinueSnapshot;
    abandonSnapshot @12 :UInt64 $id("FileId");
    # Does nothing unless this is an unfinished copy.
    replaceChunk @13 :ReplaceChunk;
    moveTiny @14 :MoveTiny;
    cutSpan @15 :CutSpan;
    dropQuarantine @16 :Void;
    # Makes garbage of the chunks that a restore has quarantined.
    revoke @17 :UInt64 $id("CredentialId");
    forgetSession @18 :UInt64 $id("SessionId");
    # Drops a lock session that has ended and is fenced, with its locks.
    keepTrash @19 :KeepTrash;
    raiseLevel @20 :UInt32;

    # Level 2.

    dropLocks @21 :DropLocks;
    beginOrder @22 :Master.RequestId;
    # Comes before the entries of an operator's order. It is refused if another order has begun after
    # `since`. An order that came without an id has the client 0, and is never refused.
    cutShared @23 :CutSpan;
    # Shortens a shared chunk to a span that none of its files exceeds.
    takeDigest @24 :Void;
    # Changes nothing. Each master computes a digest of its state at this position.
  }
}

struct DropLocks {
  # Drops the locks that an ended lock session has on these files.

  session @0 :UInt64 $id("SessionId");
  files @1 :List(UInt64) $id("FileId");
}

struct KeepTrash {
  # Puts off the end of these entries of the trash, in which files are open. From level 2 they
  # may be drafts too.

  entries @0 :List(UInt64) $id("FileId");
  untilMs @1 :UInt64;
}

struct AddChunk {
  # Adds an open, empty chunk. If it is the new last chunk, the one before is sealed. If that one's
  # span reaches past `start`, it must be closed and no longer than that, and its span is cut.
  # The new chunk is sealed if it starts before the end of the file or before another chunk.
  # A tiny file that holds bytes takes `MoveTiny` instead.

  file @0 :UInt64 $id("FileId");
  start @1 :UInt64;
  span @2 :UInt64;
  handle @3 :UInt64 $id("ChunkHandle");
  version @4 :UInt64 $id("Version");
  members @5 :List(UInt64) $id("DiskId");
}

struct SetChunk {
  # Opens or closes a chunk, provided that its version is still `prior`. Opening takes a higher
  # version. The serial may not fall, and the length is kept between the old one and the span.
  # Only a chunk that was open changes its length, and a shared one never opens.

  handle @0 :UInt64 $id("ChunkHandle");
  prior @1 :UInt64 $id("Version");
  version @2 :UInt64 $id("Version");
  serial @3 :UInt64 $id("Serial");
  length @4 :UInt64;
  sealed @5 :Bool;
  # False leaves it as it is.
  members @6 :List(UInt64) $id("DiskId");
  # The primary first. None if the chunk is closed.
}

struct CutSpan {
  # Shortens the span of a file's last chunk, so that opening it fits a quota. The chunk must not
  # be shared or open for writing. Its span never grows, and never falls below its length.

  handle @0 :UInt64 $id("ChunkHandle");
  span @1 :UInt64;
}

struct ReplaceChunk {
  # Puts an open, sealed copy in the place of a shared chunk, provided that the file still has
  # `old` at that start. The span may be shorter than it was, down to the bytes that the file had of
  # `old`, which moves to a nameless file as after a truncation.

  old @0 :UInt64 $id("ChunkHandle");
  chunk @1 :AddChunk;
  serial @2 :UInt64 $id("Serial");
}

struct MoveTiny {
  # Gives a tiny file an open first chunk that holds `data`, provided that these are still its bytes.

  data @0 :Data;
  chunk @1 :AddChunk;
  # It starts at 0.
  serial @2 :UInt64 $id("Serial");
}

struct BeginSnapshot {
  # Freezes `from`, in which no chunk may be open for writing, and copies at most `steps` nodes and
  # chunks to a nameless tree. If that is all of it, the copy is published at once.

  from @0 :Data;
  to @1 :Data;
  steps @2 :UInt32;
}

struct ContinueSnapshot {
  # Copies more or, if nothing was left, publishes the copy. A final refusal abandons it.

  copy @0 :UInt64 $id("FileId");
  steps @1 :UInt32;
}

struct Truncate {
  # Every chunk whose span ends after `size`, and the last one, must be closed. Chunks that start at
  # or after `size` are sealed and move to a nameless file, where they still tell their outcomes.
  # The chunk that is then last is sealed, and its span is cut to `size` if the file shrinks.

  file @0 :UInt64 $id("FileId");
  size @1 :UInt64;
}

struct KnownDisk {
  id @0 :UInt64 $id("DiskId");
  address @1 :Text;
  rack @2 :Text;
  path @3 :Text;
  draining @4 :Bool;
}
