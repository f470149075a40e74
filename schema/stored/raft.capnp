@0xc7a1e35b90d24f68;
# The master's label and log files. docs/master-format.md says how they are framed.

using Common = import "../common.capnp";
using Log = import "log.capnp";
using Common.id;
using Common.optional;

struct Label {
  cluster @0 :UInt64 $id("ClusterId");
  chunkSize @1 :UInt64;
  member @2 :UInt64;
  # This master's id in its Raft group. Random, so that formatting never makes the same one again.
  salt @3 :UInt64;
  # Random. It is mixed into the log's checksums, so that no path can pass for a piece of the log.
}

struct Record {
  union {
    entry @0 :Entry;
    vote @1 :Vote;
    truncate @2 :UInt64;
    # Takes back the entries from this index on.
    purge @3 :EntryId;
    # A checkpoint holds the entries up to and including this one.
    commit @4 :EntryId;
    # This entry is committed. With it, a master that starts without a quorum can serve shadow reads.
  }
}

struct EntryId {
  term @0 :UInt64;
  leader @1 :UInt64;
  index @2 :UInt64;
}

struct Entry {
  id @0 :EntryId;
  content @1 :Content;
}

struct Content {
  union {
    blank @0 :Void;
    command @1 :Log.Command;
    membership @2 :Membership;
  }
}

struct Vote {
  term @0 :UInt64;
  leader @1 :UInt64;
  granted @2 :Bool;
  # By a majority.
}

struct Membership {
  quorums @0 :List(Voters);
  # One, or two while the voters change.
  members @1 :List(Member);
  # Those that do not vote too.
}

struct Voters {
  ids @0 :List(UInt64);
}

struct Member {
  id @0 :UInt64;
  address @1 :Text;
}

struct Coverage {
  # How much of the log a checkpoint holds.

  last @0 :EntryId $optional;
  membership @1 :Membership;
  membershipEntry @2 :EntryId $optional;
}
