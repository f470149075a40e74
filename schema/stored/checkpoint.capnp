@0xe48b6f0d3a7c1592;
# The master's state at one point of its log. docs/master-format.md says how it is framed.

using Common = import "../common.capnp";
using Master = import "../master.capnp";
using Log = import "log.capnp";
using Common.id;
using Common.optional;

struct Part {
  # A checkpoint is one `summary`, any number of each list in this order, and one `end`.

  union {
    summary @0 :Summary;
    nodes @1 :List(StoredNode);
    # Sorted by id.
    chunks @2 :List(StoredChunk);
    # Sorted by handle.
    replies @3 :List(StoredReply);
    # The oldest first.
    end @4 :Void;
  }
}

struct Summary {
  position @0 :UInt64;
  clockMs @1 :UInt64;
  nextFile @2 :UInt64 $id("FileId");
  numbersEnd @3 :UInt64;
  # Chunk handles and versions from here on have never been reserved.
  forgotten @4 :UInt64;
  # The position of the latest reply that is no longer remembered.
  eras @5 :List(Era);
  disks @6 :List(Log.KnownDisk);
  cloneLimits @7 :Master.CloneLimits;
}

struct Era {
  id @0 :UInt64;
  first @1 :UInt64;
  last @2 :UInt64;
  # The positions of its first and its latest command.
}

struct StoredNode {
  id @0 :UInt64 $id("FileId");
  parent @1 :UInt64 $id("FileId");
  name @2 :Data;
  # 0 and empty for the root and for a detached node.
  kind @3 :Master.NodeKind;
  goal @4 :UInt8;
  sizeMin @5 :UInt64;
  # The size that it was last truncated to. Its chunks may reach further.
  truncations @6 :UInt64;
  createdNs @7 :UInt64;
  modifiedNs @8 :UInt64;
  detached @9 :Detached $optional;
}

struct Detached {
  # About a node that is in no directory. It holds for all that is below the node too.

  reason @0 :Reason;
  path @1 :Data;
  # Where it was, or was meant to go.
  position @2 :UInt64;
  wallNs @3 :UInt64;
  # When it was detached.
  expiresMs @4 :UInt64;
  # On the cluster's clock.
}

enum Reason {
  trashed @0;
  draft @1;
  truncated @2;
  # It holds the chunks that a truncation dropped.
  purged @3;
  # It cannot come back, and may be partly reclaimed.
}

struct StoredChunk {
  handle @0 :UInt64 $id("ChunkHandle");
  file @1 :UInt64 $id("FileId");
  start @2 :UInt64;
  span @3 :UInt64;
  version @4 :UInt64 $id("Version");
  serial @5 :UInt64 $id("Serial");
  length @6 :UInt64;
  sealed @7 :Bool;
  open @8 :Bool;
  members @9 :List(UInt64) $id("DiskId");
}

struct StoredReply {
  client @0 :UInt64;
  sequence @1 :UInt64;
  position @2 :UInt64;
  error @3 :Common.Error $optional;
  node @4 :UInt64 $id("FileId");
  reserved @5 :Common.Range $optional;
}
