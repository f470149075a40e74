@0xd6ba1c6d9a772c82;
# What chunkservers tell each master. Clients need none of this.

using Common = import "common.capnp";
using Common.id;
using Common.optional;
using Common.Error;

interface ServerSession {
  register @0 (address :Text, rack :Text, host :HostInfo)
      -> (error :Error, ticket :UInt64, timers :ServerTimers, tokens :TokenKey,
          revoked :List(UInt64) $id("CredentialId"));
  # Starts afresh: the heartbeats that follow report every replica.

  heartbeat @1 (ticket :UInt64, sequence :UInt64, load :Load, disks :List(DiskReport), leases :List(LeaseUse),
                revocations :UInt32)
      -> (error :Error, mark :Common.Mark $optional, extended :List(LeaseUse), garbage :List(Garbage),
          refused :List(Refusal), leading :Bool, masters :List(Text), tokens :TokenKey,
          revoked :List(UInt64) $id("CredentialId"));
  # `leases` are those used since the last heartbeat, and `extended` those of them that go on. Only a
  # master that a quorum has just confirmed as `leading` gives `mark`, `extended` and `garbage`.
  # `masters` are all that want reports, or none in a group of one. `revoked` leaves out the first
  # `revocations`, which the server has been given under this ticket.
}

struct TokenKey {
  # What one master signs its tokens with, until it restarts or a credential is revoked. It is never
  # stored.

  id @0 :UInt64;
  secret @1 :Data;
  clockMs @2 :UInt64;
  # The time now, on the clock by which its tokens expire.
  lifetimeMs @3 :UInt64;
}

struct ServerTimers {
  heartbeatMs @0 :UInt64;
  peerTimeoutMs @1 :UInt64;
}

struct HostInfo {
  backend @0 :Text;
  # `io_uring`, `epoll` or `glommio`.
  fallback @1 :Text;
  # Why it is not the preferred one, or empty.
  shards @2 :UInt32;
  supportedLevel @3 :UInt32;
  # The highest feature level that the server can work at. 0 means 1.
}

struct Load {
  connections @0 :UInt64;
  requestBytes @1 :UInt64;
  # Memory that pushed data and requests under way hold.
  readBytes @2 :UInt64;
  writtenBytes @3 :UInt64;
  # By clients, since the server started. A write counts at its primary, and a staged chunk at its
  # last replica.
}

enum DiskState {
  missing @0;
  # The folder has no label, or could not be opened.
  serving @1;
  stalled @2;
  # An operation has been under way for too long.
  failed @3 $Common.otherwise;
  # Writes keep failing.
  refused @4;
  # The master will not have it.
}

struct DiskInfo {
  id @0 :UInt64 $id("DiskId");
  # 0 if it is missing.
  path @1 :Text;
  state @2 :DiskState;
  problem @3 :Text;
  direct @4 :Bool;
  # Whether its file system takes O_DIRECT.
  capacityBytes @5 :UInt64;
  availableBytes @6 :UInt64;
  # For replicas: the reserve is already taken off.
  usedBytes @7 :UInt64;
  # The lengths of its replicas, summed.
}

struct DiskReport {
  info @0 :DiskInfo;
  cluster @1 :UInt64 $id("ClusterId");
  mark @2 :Common.Mark;
  changed @3 :List(ReplicaReport);
  removed @4 :List(UInt64) $id("ChunkHandle");
  complete @5 :Bool;
  # Every replica has been reported under this ticket.
}

struct ReplicaReport {
  handle @0 :UInt64 $id("ChunkHandle");
  version @1 :UInt64 $id("Version");
  serial @2 :UInt64 $id("Serial");
  damaged @3 :Bool;
}

struct LeaseUse {
  disk @0 :UInt64 $id("DiskId");
  handle @1 :UInt64 $id("ChunkHandle");
  version @2 :UInt64 $id("Version");
}

struct Garbage {
  # Remove this replica if its version is below `below`. The condition makes a late order harmless.

  disk @0 :UInt64 $id("DiskId");
  handle @1 :UInt64 $id("ChunkHandle");
  below @2 :UInt64 $id("Version");
}

struct Refusal {
  # The master ignored this disk's report.

  disk @0 :UInt64 $id("DiskId");
  error @1 :Error;
}
