@0x9e4b7c21d8a3f615;
# What masters tell each other: the messages of Raft. Clients need none of this.

using Common = import "common.capnp";
using Raft = import "stored/raft.capnp";
using Common.id;
using Common.optional;
using Common.Error;

struct Envelope {
  # A master takes only what is meant for the member in its label. So one that was formatted anew
  # cannot vote in the name of the one that had its address.

  cluster @0 :UInt64 $id("ClusterId");
  member @1 :UInt64 $id("MemberId");
  format @2 :UInt32;
  # The version of the sender's entries and checkpoints. A master refuses one that it cannot read.
}

struct Digest {
  # Of a master's state at one position of the log, which is 0 if there is none.

  position @0 :UInt64;
  value @1 :UInt64;
}

interface PeerSession {
  append @0 (to :Envelope, vote :Raft.Vote, previous :Raft.EntryId $optional, entries :List(Data),
             committed :Raft.EntryId $optional, agreed :Digest)
      -> (error :Error, higher :Raft.Vote $optional, conflict :Bool, alarm :Text,
          supportedLevel :UInt32, digest :Digest);
  # Each of `entries` is an `Entry` message. With none, this is a heartbeat. `digest` is the follower's
  # latest, and `agreed` the latest that a majority of the voters has.

  vote @1 (to :Envelope, vote :Raft.Vote, last :Raft.EntryId $optional, trial :Bool, handedOver :Bool)
      -> (error :Error, vote :Raft.Vote, last :Raft.EntryId $optional, granted :Bool);
  # A `trial` is a pre-vote, and changes nothing.

  handOver @2 (to :Envelope, vote :Raft.Vote, successor :UInt64 $id("MemberId"), last :Raft.EntryId $optional)
      -> (error :Error);

  sendCheckpoint @3 (to :Envelope, vote :Raft.Vote, transfer :UInt64, offset :UInt64, data :Data, last :Bool)
      -> (error :Error, vote :Raft.Vote);
  # The next piece of the leader's checkpoint file. `transfer` is random, and the same in all.

  readBackup @4 (offset :UInt64, shadow :Bool) -> (error :Error, data :Data, format :UInt32);
  # For operators. Offset 0 makes a checkpoint, which later calls on the connection read on from,
  # until `data` is empty. Unless `shadow`, the master must lead.

  readRequests @5 () -> (error :Error, lines :Data);
  # For operators: the latest lines of the request log.
}
