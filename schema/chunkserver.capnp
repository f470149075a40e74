@0xb89393b997a9efca;
# A chunkserver's capnp-rpc interface: one call for each read, write or append. bulk.capnp is the
# faster protocol for the same service, on the same port.
#
# Offsets count from the start of the chunk. A checksum is the CRC32C of all of `data`. `chunk` and
# `token` are those of one `Location`.

using Common = import "common.capnp";
using Common.id;
using Common.Error;

struct Sequence {
  # Puts one producer's mutations in order, and makes each happen once.

  producer @0 :UInt64 $id("ProducerId");
  # Random, and not 0. A producer either writes or appends.
  number @1 :UInt64;
  # Counts up by one. A retry has the same number and the same bytes.
  settled @2 :UInt64;
  # The producer knows the outcome of every number below this one. At most 15 below `number`.
}

interface Chunkserver {
  # The bootstrap capability.

  read @0 (disk :UInt64 $id("DiskId"), chunk :Common.Chunk, offset :UInt64, length :UInt64,
           token :Data) -> (error :Error, data :Data, checksum :UInt32, chunkLength :UInt64);
  # Up to 4 MiB from any replica, within the chunk's span. `data` is short only where the chunk ends.
  # A `length` of 0 asks for the chunk's committed length; otherwise `chunkLength` is exact only if
  # `data` is short.

  write @1 (disk :UInt64 $id("DiskId"), chunk :Common.Chunk, sequence :Sequence, offset :UInt64,
            data :Data, checksum :UInt32, token :Data) -> (error :Error);
  # Up to 16 MiB, at the primary. It is durable on every replica when the call returns.

  append @2 (disk :UInt64 $id("DiskId"), chunk :Common.Chunk, sequence :Sequence, data :Data,
             checksum :UInt32, token :Data) -> (error :Error, offset :UInt64);
  # One record, at the primary. After any error but `sealed`, send it to the same chunk again.
  # If the master's lease for that says `closed`, the chunk is shared with a snapshot. The call
  # then only tells the outcome, and any replica can take it.

  stage @3 (disk :UInt64 $id("DiskId"), chunk :Common.Chunk, chain :List(Common.Replica), data :Data,
            checksum :UInt32, token :Data) -> (error :Error, vouchers :List(Common.Voucher));
  # Level 2. Stores a whole chunk under a ticket from the master, here and on the ticket's other replicas,
  # which are the `chain`. There is a voucher for each replica that has it.
}
