@0xdfd8db2bc8c8c1fc;
# The state of one replica, as chunkservers store it and show it to each other and to the master.

using Common = import "common.capnp";
using Common.id;

struct ReplicaState {
  version @0 :UInt64 $id("Version");
  # 0 for a chunk file whose metadata is lost.
  fence @1 :UInt64 $id("Version");
  # Requests of older versions are refused. Never below `version`.
  serial @2 :UInt64 $id("Serial");
  # The last batch applied. Serials never restart.
  length @3 :UInt64;
  span @4 :UInt64;
  # The length that the chunk may reach. It only ever shrinks.
  sealed @5 :Bool;
  # The chunk takes no more appends, for ever.
  last @6 :LastBatch;
  trust @7 :Trust;
  damaged @8 :Bool;
  # A checksum, a write or a sync has failed. Blocks that still verify are served.
  outcomesForgotten @9 :Bool;
  # The producers of this sealed chunk were dropped to save memory.
}

struct LastBatch {
  # What the batch with the replica's serial changed. It alone may be uncommitted, and it alone may
  # be missing from another member.

  version @0 :UInt64 $id("Version");
  # The version of the lease that ordered it.
  priorLength @1 :UInt64;
  written @2 :List(Common.Range);
  # Sorted and disjoint.
}

enum Trust {
  # What start-up found in the journal. Anything but `whole` lasts until the next version.

  whole @0;
  torn @1;
  # The last group was unreadable: most likely never acknowledged, but possibly decayed.
  gap @2;
  # Acknowledged records are lost, so the replica may have gone back in time.
}

struct Producer {
  # How far one producer's mutations have got in one chunk.

  id @0 :UInt64 $id("ProducerId");
  next @1 :UInt64;
  # One more than the last sequence number applied.
  offsets @2 :List(UInt64);
  # Where its last appends landed, ending with `next - 1`. Empty for a producer that writes.
  touched @3 :UInt64 $id("Serial");
  # The batch of its last mutation.
}
