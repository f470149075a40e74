@0xf1aa173c50494628;
# What a chunkserver keeps on a disk. docs/disk-format.md has the framing and the recovery rules.

using Common = import "../common.capnp";
using Replicas = import "../replica.capnp";
using Common.id;

struct Label {
  cluster @0 :UInt64 $id("ClusterId");
  disk @1 :UInt64 $id("DiskId");
  secret @2 :UInt64;
  # Random. The salts of the journals and checkpoints derive from it.
}

struct Image {
  # All that is known about one replica.

  handle @0 :UInt64 $id("ChunkHandle");
  state @1 :Replicas.ReplicaState;
  checksums @2 :Data;
  # A little-endian CRC32C for each block.
  producers @3 :List(Replicas.Producer);
}

struct CheckpointRecord {
  # The mark is at both ends, so that it outlives damage to one.

  union {
    begin @0 :Common.Mark;
    replica @1 :Image;
    end @2 :Common.Mark;
  }
}

struct Entry {
  # One atomic step in a journal. The record after it holds its data, and may be empty.

  mark @0 :Common.Mark;
  action @1 :Action;
}

struct Action {
  union {
    note @0 :Void;
    # Only the mark.
    begin @1 :UInt64;
    # The length of the journal's file: its first entry, and again if start-up enlarges it.
    continued @2 :Void;
    # The last entry of a journal. The next generation has begun.
    torn @3 :Void;
    # Start-up found a torn group here, which lowers the trust of every replica.
    update @4 :Update;
    install @5 :Install;
    remove @6 :UInt64 $id("ChunkHandle");
    damage @7 :UInt64 $id("ChunkHandle");
  }
}

struct Update {
  handle @0 :UInt64 $id("ChunkHandle");
  base @1 :UInt32;
  # The fingerprint of the replica that this changes. It applies to no other.
  state @2 :Replicas.ReplicaState;
  checksums @3 :List(BlockChecksum);
  extents @4 :List(Common.Range);
  # Where the entry's data goes. Each is whole sectors, or ends at the replica's length.
  producers @5 :List(Replicas.Producer);
  dropped @6 :List(UInt64) $id("ProducerId");
}

struct BlockChecksum {
  block @0 :UInt32;
  checksum @1 :UInt32;
}

struct Install {
  image @0 :Image;
  draft @1 :UInt64;
  # Names the file that becomes the chunk file.
}
