@0xa43c57f0f9f82fb7;
# The master's protocol, spoken over standard two-party capnp-rpc.
#
# A path is bytes: `/`, then names separated by `/`. It may also start at a directory's id, as in
# `#123/name`. The master follows no symbolic link. Every reply has an `error`, null on success.

using Common = import "common.capnp";
using Cluster = import "cluster.capnp";
using Common.id;
using Common.optional;
using Common.Error;

annotation shadow(method) :Void;
# A client that has asked for shadow reads sends this call to a session from `loginShadow`. It sends
# every other call to the leader.

interface Master {
  # The bootstrap capability.

  login @0 (user :Common.User $optional) -> (error :Error, session :Session, cluster :ClusterInfo);
  # The session has the rights of the connection's TLS credential. One that may act for others, such
  # as a machine's, can name a `user` instead. A connection has at most 256 sessions at once.
  loginServer @1 () -> (error :Error, session :Cluster.ServerSession);
  # For chunkservers, which report to every master.
  loginShadow @2 (user :Common.User $optional)
      -> (error :Error, session :Session, cluster :ClusterInfo);
  # `login` succeeds only at the leader. This does at any member, also without a quorum. Its session
  # changes nothing, and what it reads may be out of date.
  loginPeer @3 () -> (error :Error, session :AnyPointer);
  # For masters: a `PeerSession` of peer.capnp.

  describe @4 () -> (error :Error, group :Group);
  # Answered at once, so it also serves as a ping.
}

struct Group {
  # One master, and what it knows of the others.

  cluster @0 :ClusterInfo;
  member @1 :UInt64 $id("MemberId");
  address @2 :Text;
  leader @3 :Text;
  # An address, or empty.
  addresses @4 :List(Text);
  # Of all members. Empty in a group of one.
  spare @5 :Bool;
  # It has never been a member of any group.
  supportedLevel @6 :UInt32;
  # The highest feature level that this master can work at. 0 means 1.
}

struct ClusterInfo {
  id @0 :UInt64 $id("ClusterId");
  chunkSize @1 :UInt64;
  # A record holds at most a quarter of this, and at most 16 MiB.
  peerTimeoutMs @2 :UInt64;
  # How long a silent server is waited for.
  position @3 :UInt64;
  # A value for `RequestId.since`.
  level @4 :UInt32;
  # The cluster's feature level, which never falls. 0 means 1. Whatever is marked "level 2" below
  # must not be sent to a cluster at a lower level.
}

struct RequestId {
  # Makes a change take effect once, however often it is sent.

  client @0 :UInt64;
  # Random, and not 0.
  sequence @1 :UInt64;
  since @2 :UInt64;
  # Any `position` that the master gave before this request was first sent. The master remembers a
  # bounded number of replies. If it has forgotten any that came after `since`, it answers an id
  # that it does not know with `unknownOutcome`.
}

interface Session {
  stat @0 (node :NodeRef) -> (error :Error, info :NodeInfo) $shadow;

  list @1 (path :Data, after :Data, limit :UInt32)
      -> (error :Error, entries :List(Entry), more :Bool) $shadow;
  # The entries of a directory whose names sort after `after`: at most `limit`, and at most 1,000.

  change @2 (request :RequestId, change :Change)
      -> (error :Error, info :NodeInfo, position :UInt64, roomBytes :UInt64);
  # Changes the namespace. `info` is the file or directory concerned, without `openTail`. After
  # `writeTiny` and `writeStaged`, `roomBytes` is how far the file's quotas let it grow just now.

  truncate @3 (request :RequestId, file :UInt64 $id("FileId"), size :UInt64) -> (error :Error);
  # Cuts a file, or extends it with a hole.

  locate @4 (node :NodeRef, offset :UInt64, limit :UInt32)
      -> (error :Error, info :NodeInfo, chunks :List(Location), more :Bool, tiny :Data) $shadow;
  # A file's chunks in order, from the first whose span ends after `offset`: at most `limit`, and
  # at most 256. Whatever no chunk holds is a hole. A tiny file has no chunks: `tiny` holds all
  # its bytes from 0, whatever `offset` is, and any rest of its size is a hole.

  lease @5 (file :UInt64 $id("FileId"), target :Target, failure :Failure $optional, bytes :UInt64,
            truncations :UInt64) -> (error :Error, location :Location);
  # Opens a chunk for mutation, making it if need be. The first replica is the primary.
  # `bytes` is the size of the mutation that is waiting. Under a quota a chunk may get a short
  # span, but one that has room for this.
  # A new chunk that starts beyond the file's size extends the file, so a call that arrives late
  # could undo a truncation. Such a chunk is made only if `truncations` is a count that the file
  # has had since its last `truncate`. Otherwise the answer is `layoutChanged`.

  release @6 (handle :UInt64 $id("ChunkHandle"), version :UInt64 $id("Version")) -> (error :Error);
  # Closes the chunk if it is still open at `version`, and otherwise does nothing. A writer calls it
  # when it is done. A reader calls it when no replica is sure of the chunk's last bytes.

  status @7 () -> (error :Error, status :Status) $shadow;

  listTrash @8 (after :UInt64 $id("FileId"), limit :UInt32, drafts :Bool)
      -> (error :Error, entries :List(TrashEntry), more :Bool) $shadow;
  # Level 2: `drafts` lists the unpublished drafts instead.

  administer @9 (order :Order, request :RequestId $optional) -> (error :Error);
  # At level 2, an order with a `request` is answered by `unknownOutcome` if another order has been
  # given since `request.since`. So an attempt that arrives late cannot undo a later order.

  snapshot @10 (request :RequestId, from :Data, to :Data)
      -> (error :Error, info :NodeInfo, position :UInt64);
  # Copies a file or a tree as it is at one instant, without copying its chunks. `to` must not
  # exist, and may lie inside `from`. Changes to `from` wait meanwhile.

  usage @11 (node :NodeRef) -> (error :Error, usage :Usage, quota :Quota) $shadow;
  # Takes the same time for a tree of any size.

  find @12 (glob :Data, after :Data, limit :UInt32)
      -> (error :Error, entries :List(Entry), next :Data) $shadow;
  # The nodes whose paths match `glob`, depth first in order of name, each with its whole path as
  # `name`: at most `limit`, and at most 1,000. One call visits a bounded number of nodes, so a page
  # may be empty. `after` is empty at first, and then the last `next`, which is empty at the end.

  pageLink @13 () -> (error :Error, url :Text) $shadow;
  # Logs a browser in to this master's status page as this session's user. It works once, within
  # five minutes.

  extended @14 (node :NodeRef) -> (error :Error, attributes :List(Extended)) $shadow;
  # All its extended attributes, in order of name.

  testLock @15 (file :UInt64 $id("FileId"), lock :Lock) -> (error :Error, conflict :Lock $optional);
  # One lock that is in the way of this one, without its `owner`.

  renew @16 (session :UInt64 $id("SessionId"), open :List(UInt64) $id("FileId"), sameFiles :Bool)
      -> (error :Error, timeoutMs :UInt64);
  # Keeps a lock session alive for `timeoutMs`, and keeps these files, at most 65,536, from leaving
  # the trash. They must be all that the caller has open, unless `sameFiles` says that this call only
  # checks on the session and names none.

  countSpace @17 (after :UInt64 $id("ChunkHandle"))
      -> (error :Error, bytes :SpaceByKind, next :UInt64 $id("ChunkHandle")) $shadow;
  # Level 2. Sums up a bounded number of the chunks whose handles are above `after`, which is 0 at
  # first and then the last `next`. That is 0 at the end.

  quotaRoom @18 (node :NodeRef) -> (error :Error, limit :Quota, free :Quota) $shadow;
  # Level 2. For bytes and for files, the quota at or above this node that has the least room left.
  # A limit of 0 means that there is none.

  awaitLock @19 (file :UInt64 $id("FileId"), lock :Lock, waitMs :UInt32, leave :Bool)
      -> (error :Error, hasTurn :Bool, deadlock :Bool);
  # Level 2. Joins the waiters for this lock, and answers as soon as the caller should take it, or else
  # after `waitMs`, and at most 5 s. The caller keeps its place if it calls again or takes the lock
  # within a second. `leave` lets others pass from now on. `deadlock` says that the caller has closed a
  # circle of owners that wait for each other, and has lost its place. That is looked for at the end of
  # each call, once it has waited for a second.

  tickets @20 (place :NodeRef, count :UInt32) -> (error :Error, tickets :List(Location), lifetimeMs :UInt64);
  # Level 2. Gives at most `count` and at most 64 tickets, and none to a caller that holds too many. Each
  # allows one chunk of at most `span` bytes to be stored on its `replicas`, and to be attached once by
  # the same credential and user, within `lifetimeMs` and under this leader. `place` is the id of a file
  # or a path for one. The tickets also serve for any other file with the same goal.

  acls @21 (node :NodeRef) -> (error :Error, acls :Acls) $shadow;
  # For a node whose `hasAcl` is set. It takes no more rights than `stat`.
}

struct Acls {
  access @0 :Acl $optional;
  defaults @1 :Acl $optional;
  # Of a directory. What is made in it takes this list, and has no rights beyond its `mode`.
}

struct Acl {
  # A POSIX access control list. Rights are the three bits of a mode.

  mode @0 :UInt16;
  # The rights of the owner, of the mask or else the owning group, and of others. In an access list they
  # are the node's own mode.
  hasMask @1 :Bool;
  # A list without a mask says no more than its `mode`.
  group @2 :UInt8;
  # The rights of the owning group, if there is a mask.
  users @3 :List(AclGrant);
  groups @4 :List(AclGrant);
  # In order of id, and at most 512 together.
}

struct AclGrant {
  id @0 :UInt32;
  rights @1 :UInt8;
}

struct Staged {
  # A chunk that was stored under a ticket, and that no file has yet.
  handle @0 :UInt64 $id("ChunkHandle");
  length @1 :UInt64;
  checksum @2 :UInt32;
  # The CRC32C of all its bytes.
  vouchers @3 :List(Common.Voucher);
  # At least two, or one if the goal is 1.
  goal @4 :UInt8;
  # Callers leave this 0. The leader logs the ticket's goal here if it accepts the vouchers.
}

struct SpaceByKind {
  # The lengths of the current replicas on the disks that serve. A chunk that several files share
  # counts once, under the first of these kinds that has it.

  files @0 :UInt64;
  drafts @1 :UInt64;
  trash @2 :UInt64;
  cut @3 :UInt64;
  # Chunks that were truncated away or replaced by copies.
  purged @4 :UInt64;
}

struct Extended {
  name @0 :Data;
  value @1 :Data;
}

enum ExtendedChange {
  set @0;
  create @1;
  # It must be new.
  replace @2;
  # It must exist.
  remove @3;
}

enum LockMode {
  none @0;
  shared @1;
  exclusive @2;
}

struct Lock {
  # Advisory: it keeps out only other locks.

  owner @0 :UInt64;
  # Within its lock session.
  mode @1 :LockMode;
  start @2 :UInt64;
  last @3 :UInt64;
  # The first byte and the last.
  flock @4 :Bool;
  # It meets only locks of which this is true too.
}

struct NodeRef {
  union {
    path @0 :Data;
    id @1 :UInt64 $id("FileId");
    # Follows the file through renames, and into the trash.
  }
}

enum NodeKind {
  file @0;
  directory @1;
  symlink @2;
  fifo @3;
  socket @4;
  characterDevice @5;
  blockDevice @6;
  other @7 $Common.otherwise;
}

struct NodeInfo {
  id @0 :UInt64 $id("FileId");
  kind @1 :NodeKind;
  size @2 :UInt64;
  # Exact unless there is an `openTail`.
  openTail @3 :Location $optional;
  # The last chunk, if it is open. The size is then the larger of `size` and the end of this
  # chunk, whose length only its replicas know.
  goal @4 :UInt8;
  # The number of copies. A directory passes its goal to whatever is made in it.
  chunkCount @5 :UInt64;
  truncations @6 :UInt64;
  # Locations that were fetched under different values of this do not belong together. It counts
  # truncations, punched holes, shared chunks that were replaced by copies, and a tiny file's move
  # into a chunk.
  createdNs @7 :UInt64;
  modifiedNs @8 :UInt64;
  # Since 1970. `stat`, `list` and `find` at the leader give the time of a file's last write. In other
  # replies it may be a few seconds behind while the file is being written.
  accessedNs @9 :UInt64;
  # Only `setAttributes` moves it: reading does not.
  changedNs @10 :UInt64;
  # When it was last modified or its attributes were set.
  owner @11 :UInt32;
  group @12 :UInt32;
  mode @13 :UInt16;
  tiny @14 :Bool;
  # A file that has never had a chunk. It takes `writeTiny`, and `locate` gives its bytes.
  links @15 :UInt32;
  # Its names. For a directory, 2 more than the directories in it. 0 for what was itself removed.
  device @16 :UInt32;
  target @17 :Data;
  # Of a symbolic link. Only `stat` gives it.
  modifiedBeforeNs @18 :UInt64;
  accessedBeforeNs @19 :UInt64;
  # How long before 1970 the time is, if it is that early. `modifiedNs` or `accessedNs` is then 0.
  resizeMark @20 :UInt64;
  # Changes only when the file is truncated or extended, unlike `truncations`. 0 if the master does not say.
  hasAcl @21 :Bool;
  # It has an access list or a default list, which `acls` gives.
  isAtRest @22 :Bool;
  # Only in the reply to `setAttributes`: it has a path and no open chunk, so `stat` would say the same.
}

struct Attributes {
  # Each value counts only if its flag is set. A new node otherwise has the mode 0644 or 0755, the
  # present time, and the owner and group of its user. An administrator's has those of its directory.

  hasOwner @0 :Bool;
  owner @1 :UInt32;
  hasGroup @2 :Bool;
  group @3 :UInt32;
  hasMode @4 :Bool;
  mode @5 :UInt16;
  # At most 07777.
  hasModified @6 :Bool;
  modifiedNs @7 :UInt64;
  hasAccessed @8 :Bool;
  accessedNs @9 :UInt64;
  areNow @10 :Bool;
  # For `setAttributes`: the times that are set are the master's present one, which any writer may set.
  modifiedBeforeNs @11 :UInt64;
  accessedBeforeNs @12 :UInt64;
  # Level 2. As in `NodeInfo`.
  umasked @13 :UInt16;
  # For a new node: the bits that the caller's umask has taken from `mode`. A default ACL gives them back.
}

struct Usage {
  # Of a file, or of all that is below a directory. The trash and drafts do not count.

  bytes @0 :UInt64;
  # The sum of the files' sizes, with holes and shared chunks, and without regard to copies. An
  # open chunk counts with the length that it had when it was opened.
  reservedBytes @1 :UInt64;
  # How far open chunks can add to that.
  files @2 :UInt64;
  directories @3 :UInt64;
}

struct Quota {
  # 0 is no limit. One that is set below the usage only refuses growth.

  bytes @0 :UInt64;
  # For `bytes` and `reservedBytes` together.
  files @1 :UInt64;
  # For `files` and `directories` together.
}

struct Entry {
  name @0 :Data;
  info @1 :NodeInfo;
}

struct Change {
  union {
    makeDirectory :group {
      path @0 :Data;
      parents @1 :Bool;
      # Also make missing parents, and accept a directory that exists.
      attributes @19 :Attributes;
      # Missing parents take only the owner and the group.
    }
    create :group {
      path @2 :Data;
      exclusive @3 :Bool;
      # Fail if the file exists. Otherwise an existing file is returned unchanged.
      attributes @20 :Attributes;
    }
    draft :group {
      # Makes a file with no name, to be written and then published. It takes its goal, owner,
      # group and mode from the file at `path` if there is one, and is otherwise like a new file
      # there. A draft that gains no chunk for a day is reclaimed, at level 2 only once no `renew`
      # names it. Quotas apply when it is published.
      path @4 :Data;
      attributes @21 :Attributes;
    }
    publish :group {
      # Names a draft, in one step. A file that it replaces goes to the trash.
      file @5 :UInt64 $id("FileId");
      path @6 :Data;
      replace @7 :Bool;
    }
    discard :group {
      # Gives up a draft.
      file @8 :UInt64 $id("FileId");
    }
    rename :group {
      from @9 :Data;
      to @10 :Data;
      replace @11 :Bool;
      # A file may replace a file, which goes to the trash, and a directory an empty directory.
    }
    remove :group {
      path @12 :Data;
      recursive @13 :Bool;
      purge @14 :Bool;
      # Skip the trash.
    }
    undelete :group {
      # Brings back what was last removed from `path`, alone or inside a directory.
      path @15 :Data;
      to @16 :Data;
      # Where to put it, if not empty. Missing parents are made, and nothing is replaced.
    }
    setGoal :group {
      # Of this file or directory alone.
      path @17 :Data;
      goal @18 :UInt8;
    }
    setAttributes :group {
      node @22 :NodeRef;
      attributes @23 :Attributes;
    }
    setQuota :group {
      # Of a directory.
      path @24 :Data;
      quota @25 :Quota;
    }
    writeTiny :group {
      # Writes to a tiny file, within its first 4 KiB and the first quarter of a chunk. Otherwise
      # it has no effect and answers `layoutChanged`: the write needs a lease. Empty data
      # always succeeds and changes nothing.
      file @26 :UInt64 $id("FileId");
      offset @27 :UInt64;
      data @28 :Data;
    }
    putTiny :group {
      # `draft`, `writeTiny` and `publish` in one step.
      path @29 :Data;
      data @30 :Data;
      replace @31 :Bool;
      attributes @32 :Attributes;
    }
    makeNode :group {
      # Anything but a directory. Only user 0 makes devices.
      path @33 :Data;
      kind @34 :NodeKind;
      device @35 :UInt32;
      target @36 :Data;
      attributes @37 :Attributes;
    }
    link :group {
      # Gives another name to anything but a directory. Removing one of several skips the trash.
      file @38 :UInt64 $id("FileId");
      path @39 :Data;
    }
    setExtended :group {
      node @40 :NodeRef;
      attribute @41 :Extended;
      how @42 :ExtendedChange;
    }
    beginSession :group {
      # The id is random, not 0, and never used again. Whoever knows it can use the lock session.
      session @43 :UInt64 $id("SessionId");
    }
    endSession :group {
      # The chunks of the files that it has locked change their versions, and then its locks go.
      session @44 :UInt64 $id("SessionId");
    }
    lock :group {
      # Replaces whatever its owner holds of that range, in the lock session of the login's user.
      file @45 :UInt64 $id("FileId");
      lock @46 :Lock;
    }
    purge :group {
      # Level 2. Ends the time of these entries of the trash, or drafts: at most 1,000. One that is
      # gone, or whose `position` is now above `upTo`, is passed over.
      entries @47 :List(UInt64) $id("FileId");
      upTo @48 :UInt64;
    }
    exchange :group {
      # Level 2. Swaps the nodes that two paths name. Neither may lie inside the other.
      path @49 :Data;
      other @50 :Data;
    }
    extend :group {
      # Level 2. As `truncate`, but a file that is longer keeps its size, and only its time moves.
      file @51 :UInt64 $id("FileId");
      size @52 :UInt64;
    }
    punch :group {
      # Level 2. Makes holes of the first 256 chunks whose spans lie within `range`. The size stays.
      file @53 :UInt64 $id("FileId");
      range @54 :Common.Range;
    }
    putStaged :group {
      # Level 2. As `putTiny`, for a file of one staged chunk.
      path @55 :Data;
      chunk @56 :Staged;
      replace @57 :Bool;
      attributes @58 :Attributes;
    }
    writeStaged :group {
      # Level 2. Makes a staged chunk all that a file holds, if the file has no chunk and holds just `tiny`.
      # The chunk must begin with those bytes, since readers take it for the same file grown longer.
      file @59 :UInt64 $id("FileId");
      chunk @60 :Staged;
      tiny @61 :Data;
    }
    setAcl :group {
      # Level 2, for the owner. Sets or removes the access list, or the default one. The first sets the mode.
      node @62 :NodeRef;
      isDefault @63 :Bool;
      acl @64 :Acl $optional;
      modeCleared @65 :UInt16;
      # Callers leave this 0. It is the set-group-id bit for a user who is not in the node's group.
    }
    share :group {
      # Level 2. Extends `file`, which ends at the start of `range`, by what `source` has in that range, as
      # a snapshot would. The caller must own the source. At most 256 chunks may hold those bytes, and none
      # may hold others. After `notAttached`, copy the bytes.
      file @66 :UInt64 $id("FileId");
      source @67 :UInt64 $id("FileId");
      range @68 :Common.Range;
    }
  }
}

struct Location {
  chunk @0 :Common.Chunk;
  start @1 :UInt64;
  # The chunk's offset in the file.
  span @2 :UInt64;
  # How many bytes of the file belong to it. Those beyond its length are a hole.
  length @3 :UInt64;
  # Exact if the chunk is closed, else a lower bound. At most `span`.
  replicas @4 :List(Common.Replica);
  # The current replicas, the best first. Those of an open chunk are its members.
  others @5 :List(OtherCopy);
  # Copies that do not count towards the goal. A damaged one is also among `replicas`.
  shared @6 :Bool;
  # A snapshot has shared it, so it never changes again. A write goes to a copy with a new handle.
  token @7 :Data;
  # To be shown to a chunkserver with `chunk`, by the same credential. That of `locate` allows reading,
  # that of `lease` writing, and any other only asking for the length.
}

struct OtherCopy {
  replica @0 :Common.Replica;
  version @1 :UInt64 $id("Version");
  condition @2 :Condition;
}

enum Condition {
  stale @0;
  damaged @1;
  unreachable @2 $Common.otherwise;
}

struct Target {
  union {
    offset @0 :UInt64;
    # For a write: the chunk whose span holds this offset of the file.
    end @1 :UInt64 $id("ChunkHandle");
    # For an append: the last chunk, or a new one if the last is this one, which answered `sealed`.
    # 0 at first.
    chunk @2 :UInt64 $id("ChunkHandle");
    # For an append that was sent and not answered: that very chunk, to learn the outcome. If it
    # is sealed and closed it stays closed, and any of its replicas can tell.
  }
}

struct Failure {
  # A lease that did not work. If it is still the current one, the master changes the version.

  handle @0 :UInt64 $id("ChunkHandle");
  version @1 :UInt64 $id("Version");
  culprit @2 :UInt64 $id("DiskId");
  # The replica that seems to be at fault, or 0.
}

struct TrashEntry {
  id @0 :UInt64 $id("FileId");
  path @1 :Data;
  kind @2 :NodeKind;
  removedNs @3 :UInt64;
  remainingMs @4 :UInt64;
  bytes @5 :UInt64;
  # The sum of the sizes of its files.
  owner @6 :UInt32;
  position @7 :UInt64;
  # Of the log entry that removed it.
}

struct Order {
  union {
    drain :group {
      # Moves all replicas off these disks, or stops doing so.
      disks @0 :List(UInt64) $id("DiskId");
      draining @1 :Bool;
    }
    forget :group {
      # Declares dead disks gone for good, so that nothing waits for them.
      disks @2 :List(UInt64) $id("DiskId");
    }
    addDisk :group {
      # Has a running chunkserver take up a formatted folder.
      server @3 :Text;
      path @4 :Text;
    }
    limitClones @5 :CloneLimits;
    addMaster :group {
      # Adds the spare master at `address`, and lets it vote once it has caught up. For one that is a
      # member already, it changes its address or whether it votes.
      address @6 :Text;
      voter @7 :Bool;
    }
    removeMaster @8 :UInt64 $id("MemberId");
    # Does nothing if it is no member.
    replaceMaster :group {
      # Adds one master in the role of another, and then removes that.
      old @9 :UInt64 $id("MemberId");
      address @10 :Text;
    }
    handOver @11 :UInt64 $id("MemberId");
    # Makes this voter the leader.
    dropQuarantine @12 :Void;
    # Deletes the chunks that were kept because a restored backup does not know them.
    revoke @13 :UInt64 $id("CredentialId");
    # Ends a credential for good. It is named by its certificate's serial number.
    raiseLevel @14 :UInt32;
    # Refused unless every master and every known chunkserver supports this feature level. Only a
    # master that states a `supportedLevel` knows this order.
  }
}

struct CloneLimits {
  cluster @0 :UInt32;
  # Copies under way at once. 0 pauses repair and rebalancing.
  server @1 :UInt32;
  # Copies from or to one chunkserver at once.
  bytesPerSecond @2 :UInt64;
  # For each copy. 0 is no limit.
}

struct Status {
  cluster @0 :ClusterInfo;
  writable @1 :Bool;
  # Whether a new file of the default goal could be written now.
  alarms @2 :List(Text);
  servers @3 :List(ServerStatus);
  files @4 :UInt64;
  directories @5 :UInt64;
  trashEntries @6 :UInt64;
  chunks @7 :UInt64;
  openChunks @8 :UInt64;
  belowGoal @9 :UInt64;
  # Chunks with fewer sound, current replicas than their goal.
  unavailable @10 :UInt64;
  # Chunks with no reachable current replica.
  waiting @11 :List(Waiting);
  cloneLimits @12 :CloneLimits;
  clonesRunning @13 :UInt64;
  clonesDone @14 :UInt64;
  deletionsOrdered @15 :UInt64;
  # This and `clonesDone` count from when the leader took office.
  masters @16 :List(MasterStatus);
  revoked @17 :List(UInt64) $id("CredentialId");
  supportedLevel @18 :UInt32;
  # The highest feature level that every server is known to support. 0 means 1.
  jobs @19 :List(JobStatus);
  # The leader's background work. Only an administrator gets it, since an error may name any file.
}

struct JobStatus {
  # The counts begin when the leader takes office.

  name @0 :Text;
  unit @1 :Text;
  # What `done` and `waiting` count, such as "chunks".
  running @2 :Bool;
  # Whether it is in a round now, and not between two.
  rounds @3 :UInt64;
  done @4 :UInt64;
  waiting @5 :UInt64;
  failures @6 :UInt64;
  lastError @7 :Text;
  # Empty if there has been none.
  lastErrorAgeMs @8 :UInt64;
}

enum Role {
  follower @0;
  leader @1;
  nonVoting @2 $Common.otherwise;
}

struct MasterStatus {
  id @0 :UInt64 $id("MemberId");
  address @1 :Text;
  role @2 :Role;
  reachable @3 :Bool;
  # From the master that answers.
  lag @4 :UInt64;
  # The log entries that it is behind the master that answers.
  problem @5 :Text;
  supportedLevel @6 :UInt32;
  # 0 if it has not said.
}

struct Waiting {
  # Why some chunks have not been put right yet.

  reason @0 :Text;
  chunks @1 :UInt64;
}

struct ServerStatus {
  address @0 :Text;
  rack @1 :Text;
  alive @2 :Bool;
  silentMs @3 :UInt64;
  host @4 :Cluster.HostInfo;
  load @5 :Cluster.Load;
  disks @6 :List(DiskStatus);
}

struct DiskStatus {
  info @0 :Cluster.DiskInfo;
  draining @1 :Bool;
  replicas @2 :UInt64;
}
