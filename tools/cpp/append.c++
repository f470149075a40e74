// Creates a file, appends each line of standard input exactly once, and reads them back.
// It follows docs/protocol.md with nothing but libcapnp, through the loss of any server. It has no TLS.
//
// Usage: append PATH MASTER…

#include <capnp/rpc-twoparty.h>
#include <kj/async-io.h>

#include <algorithm>
#include <iostream>
#include <map>
#include <memory>
#include <optional>
#include <random>
#include <set>
#include <vector>

#include "chunkserver.capnp.h"
#include "master.capnp.h"

namespace {

constexpr auto CALL_TIMEOUT = 10 * kj::SECONDS;
constexpr auto DEADLINE = 60 * kj::SECONDS;

// The protocol's `Error`, or a broken connection in the same terms.
struct Setback {
  ErrorCode code;
  Retry retry;
  std::string message;
  uint64_t culprit = 0;
};

uint32_t crc32c(capnp::Data::Reader data) {
  uint32_t crc = ~0u;
  for (auto byte : data) {
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return ~crc;
}

capnp::Data::Reader bytes(const std::string& text) {
  return {reinterpret_cast<const kj::byte*>(text.data()), text.size()};
}

uint64_t randomId() {
  std::random_device source;
  return std::uniform_int_distribution<uint64_t>(1)(source);
}

// Connections, and calls that are tried until a deadline.
class Cluster {
 public:
  explicit Cluster(std::vector<std::string> masters) : masters(std::move(masters)) {}

  template <typename Interface>
  typename Interface::Client connect(const std::string& address) {
    if (!peers.count(address)) {
      auto found = wait(io.provider->getNetwork().parseAddress(address.c_str()));
      peers[address] = std::make_unique<Peer>(wait(found->connect()));
    }
    return peers[address]->rpc.bootstrap().castAs<Interface>();
  }

  template <typename Request>
  auto send(Request& request) {
    auto reply = wait(request.send().dropPipeline());
    if (!reply.hasError()) return reply;
    auto error = reply.getError();
    if (error.getLeader().size()) masters.insert(masters.begin() + 1, error.getLeader());
    throw Setback{error.getCode(), error.getRetry(), error.getMessage(), error.getCulprit()};
  }

  template <typename Attempt>
  auto persist(Attempt attempt) {
    for (auto end = timer().now() + DEADLINE;;) {
      try {
        return attempt();
      } catch (Setback& setback) {
        if (timer().now() > end) setback.retry = Retry::NEVER;
        if (setback.retry == Retry::NEVER) throw;
        timer().afterDelay(50 * kj::MILLISECONDS).wait(io.waitScope);
      }
    }
  }

  // `prepare` makes a request of a session. It is sent to whichever master leads.
  template <typename Prepare>
  auto ask(Prepare prepare) {
    return persist([&] {
      try {
        if (!session) logIn();
        auto request = prepare(*session);
        return send(request);
      } catch (const Setback& setback) {
        if (setback.code == ErrorCode::NOT_LEADER || !session) {
          session.reset();
          std::rotate(masters.begin(), masters.begin() + 1, masters.end());
        }
        throw;
      }
    });
  }

  // As of the first login.
  uint64_t position = 0;

 private:
  struct Peer {
    explicit Peer(kj::Own<kj::AsyncIoStream> own) : stream(kj::mv(own)), rpc(*stream) {}
    ~Peer() noexcept {}
    kj::Own<kj::AsyncIoStream> stream;
    capnp::TwoPartyClient rpc;
  };

  kj::Timer& timer() { return io.provider->getTimer(); }

  template <typename T>
  T wait(kj::Promise<T> promise) {
    try {
      return timer().timeoutAfter(CALL_TIMEOUT, kj::mv(promise)).wait(io.waitScope);
    } catch (const kj::Exception& failure) {
      session.reset();
      peers.clear();
      throw Setback{ErrorCode::UNAVAILABLE, Retry::HERE, failure.getDescription().cStr()};
    }
  }

  void logIn() {
    auto request = connect<Master>(masters.front()).loginRequest();
    auto reply = send(request);
    if (!position) position = reply.getCluster().getPosition();
    session = reply.getSession();
  }

  kj::AsyncIoContext io = kj::setupAsyncIo();
  std::vector<std::string> masters;
  std::map<std::string, std::unique_ptr<Peer>> peers;
  std::optional<Session::Client> session;
};

class File {
 public:
  File(Cluster& cluster, const std::string& path) : cluster(cluster) {
    auto created = cluster.ask([&](Session::Client session) {
      auto call = session.changeRequest();
      call.getRequest().setClient(producer);
      call.getRequest().setSequence(1);
      call.getRequest().setSince(cluster.position);
      call.getChange().initCreate().setPath(bytes(path));
      return call;
    });
    id = created.getInfo().getId();
  }

  // Returns the record's offset.
  uint64_t append(const std::string& record) {
    number++;
    return cluster.persist([&] {
      if (!lease) takeLease(record.size());
      auto location = lease->getLocation();
      auto chunk = location.getChunk();
      auto primary = location.getReplicas()[0];
      bool isFirst = !sentTo;
      try {
        auto call = cluster.connect<Chunkserver>(primary.getAddress()).appendRequest();
        call.setDisk(primary.getDisk());
        call.setChunk(chunk);
        call.setToken(location.getToken());
        call.getSequence().setProducer(producer);
        call.getSequence().setNumber(number);
        call.getSequence().setSettled(number);
        call.setData(bytes(record));
        call.setChecksum(crc32c(bytes(record)));
        sentTo = chunk.getHandle();
        uint64_t offset = location.getStart() + cluster.send(call).getOffset();
        if (chunk.getClosed()) lease.reset();
        sentTo = 0;
        return offset;
      } catch (Setback& setback) {
        using enum ErrorCode;
        bool isHarmless = std::set{BUSY, OUT_OF_ORDER, EXPIRED}.count(setback.code);
        if (isFirst && (isHarmless || (setback.code == NOT_PRIMARY && !setback.culprit))) sentTo = 0;
        if (setback.code == SEALED || (setback.code == UNKNOWN_OUTCOME && isFirst)) {
          sealed = chunk.getHandle();
          sentTo = 0;
          setback.retry = Retry::MASTER;
        } else if (!isHarmless) {
          bool isItsFault = std::set{UNAVAILABLE, IO, NO_REPLICA, CORRUPT}.count(setback.code);
          uint64_t culprit = setback.culprit ? setback.culprit : isItsFault ? primary.getDisk() : 0;
          failure = {chunk.getHandle(), chunk.getVersion(), culprit};
        }
        lease.reset();
        throw;
      }
    });
  }

  // Reads bytes that were appended as one record of up to 4 MiB, and so lie in one chunk.
  std::string read(uint64_t offset, uint64_t length) {
    size_t turn = 0;
    return cluster.persist([&] {
      auto located = cluster.ask([&](Session::Client session) {
        auto call = session.locateRequest();
        call.getNode().setId(id);
        call.setOffset(offset);
        call.setLimit(1);
        return call;
      });
      auto location = located.getChunks()[0];
      auto replicas = location.getReplicas();
      if (!replicas.size()) throw Setback{ErrorCode::NO_REPLICA, Retry::MASTER, "no replica is up"};
      if (turn > replicas.size()) release(location.getChunk());
      auto replica = replicas[turn++ % replicas.size()];
      auto call = cluster.connect<Chunkserver>(replica.getAddress()).readRequest();
      call.setDisk(replica.getDisk());
      call.setChunk(location.getChunk());
      call.setToken(location.getToken());
      call.setOffset(offset - location.getStart());
      call.setLength(length);
      auto reply = cluster.send(call);
      if (crc32c(reply.getData()) != reply.getChecksum())
        throw Setback{ErrorCode::CORRUPT, Retry::OTHER_REPLICA, "a reply fails its checksum"};
      return std::string(reply.getData().begin(), reply.getData().end());
    });
  }

  // After `append` has failed: its record is there once, or not at all. Otherwise it is not there.
  bool isInDoubt() const { return sentTo; }

  void close() {
    if (lease) release(lease->getLocation().getChunk());
  }

 private:
  void takeLease(uint64_t size) {
    lease = cluster.ask([&](Session::Client session) {
      auto call = session.leaseRequest();
      call.setFile(id);
      call.setBytes(size);
      sentTo ? call.getTarget().setChunk(sentTo) : call.getTarget().setEnd(sealed);
      if (failure.handle) {
        call.getFailure().setHandle(failure.handle);
        call.getFailure().setVersion(failure.version);
        call.getFailure().setCulprit(failure.culprit);
      }
      return call;
    });
    failure = {};
  }

  void release(Chunk::Reader chunk) {
    cluster.ask([&](Session::Client session) {
      auto call = session.releaseRequest();
      call.setHandle(chunk.getHandle());
      call.setVersion(chunk.getVersion());
      return call;
    });
  }

  Cluster& cluster;
  uint64_t id = 0, producer = randomId(), number = 0, sealed = 0;
  // Only the chunk that a record was sent to can tell whether it is there.
  uint64_t sentTo = 0;
  struct {
    uint64_t handle, version, culprit;
  } failure = {};
  std::optional<capnp::Response<Session::LeaseResults>> lease;
};

}  // namespace

int main(int count, char** arguments) try {
  if (count < 3) return std::cerr << "usage: append PATH MASTER…\n", 2;
  Cluster cluster({arguments + 2, arguments + count});
  File file(cluster, arguments[1]);
  std::map<uint64_t, std::string> appended;
  for (std::string line; std::getline(std::cin, line);) {
    try {
      appended[file.append(line + "\n")] = line + "\n";
    } catch (const Setback&) {
      auto verdict = file.isInDoubt() ? " may or may not have been appended: " : " was not appended: ";
      std::cerr << "line " << appended.size() + 1 << verdict;
      throw;
    }
  }
  file.close();
  for (auto& [offset, line] : appended) {
    if (file.read(offset, line.size()) != line)
      return std::cerr << "the record at " << offset << " is not what was appended\n", 1;
  }
  std::cout << appended.size() << " lines appended and read back\n";
} catch (const Setback& setback) {
  std::cerr << setback.message << "\n";
  return 1;
}
