"""One open file's writes and appends, through every failure until the deadline. One call at a time."""

import asyncio
import secrets
from collections import deque

from gfs._bulk import Reply, checked
from gfs._cluster import Cluster
from gfs._errors import Refusal
from gfs._retry import Patience
from gfs._schema import Struct

_PIECE_BYTES = 1 << 20
_PIECES_AT_ONCE = 8
# These say nothing against the lease, and had no effect.
_HARMLESS = {"busy", "outOfOrder", "expired"}
# These are the primary's own fault, unless it names another.
_PRIMARY_S_FAULTS = {"unavailable", "io", "noSpace", "noReplica", "corrupt"}
# Each try lets the master move the chunk off one full disk.
_NO_SPACE_TRIES = 4


class _Producer:
    def __init__(self) -> None:
        self.id = 1 + secrets.randbits(63)
        self.next = 0

    def sequence(self, settled: int) -> Struct:
        self.next += 1
        return {"producer": self.id, "number": self.next - 1, "settled": settled}


class _Setbacks:
    """What has gone wrong with one mutation."""

    def __init__(self, patience: Patience) -> None:
        self.patience = patience
        self.failure: Struct | None = None
        self._no_space = 0

    async def recover(self, lease: Struct, refusal: Refusal) -> None:
        """Returns when it is time for another attempt."""
        self._no_space += refusal.code == "noSpace"
        is_full = refusal.code == "noSpace" and self._no_space < _NO_SPACE_TRIES
        if (refusal.retry == "never" and not is_full) or not await self.patience.pause():
            raise refusal
        if refusal.code not in _HARMLESS:
            primary = lease["replicas"][0]["disk"] if refusal.code in _PRIMARY_S_FAULTS else 0
            self.failure = _failure(lease, refusal.culprit or primary)


def _failure(lease: Struct, culprit: int) -> Struct:
    return {
        "handle": lease["chunk"]["handle"],
        "version": lease["chunk"]["version"],
        "culprit": culprit,
    }


class Mutator:
    def __init__(self, cluster: Cluster, info: Struct) -> None:
        self._cluster = cluster
        self._file: int = info["id"]
        self._is_tiny: bool = info["tiny"]
        # It is a guess, which the master checks.
        self._is_empty: bool = info["tiny"] and info["size"] == 0
        self._appender, self._writer = _Producer(), _Producer()
        self._append_lease: Struct | None = None
        self._write_lease: Struct | None = None
        # The file's count, as of the last time that the master asked for it.
        self._truncations = 0
        # The last chunk that answered `sealed`.
        self._sealed = 0
        # The chunk that the mutation under way may have reached.
        self._sent_to: Struct | None = None

    async def append(self, record: bytes) -> int:
        try:
            await self._cluster.settle_tiny_doubts(self._file)
            return await self._append(record)
        except Refusal as refusal:
            refusal.leaves_doubt = self._sent_to is not None
            await self._give_up()
            raise

    async def write(self, offset: int, data: memoryview) -> None:
        try:
            await self._cluster.settle_tiny_doubts(self._file)
            if not await self._write_without_lease(offset, data):
                await self._write(offset, data)
        except Refusal:
            await self._give_up()
            raise

    async def truncate(self, size: int) -> None:
        self._append_lease = self._write_lease = None
        await self._cluster.settle_tiny_doubts(self._file)
        await self._cluster.master.once("truncate", {"file": self._file, "size": size})
        self._is_empty = size == 0

    async def release(self) -> None:
        """Lets repair and snapshots have the chunks at once."""
        for lease in filter(None, (self._append_lease, self._write_lease)):
            await self._cluster.release(lease["chunk"])
        self._append_lease = self._write_lease = None

    async def _give_up(self) -> None:
        if chunk := self._sent_to:
            doubts, handle = self._cluster.doubts, chunk["handle"]
            doubts[handle] = max(chunk["version"], doubts.get(handle, 0))
            await self._cluster.release(chunk)

    async def _lease(
        self, held: Struct | None, target: Struct, size: int, setbacks: _Setbacks
    ) -> Struct:
        while True:
            if held is None:
                call: Struct = {
                    "file": self._file,
                    "target": target,
                    "bytes": size,
                    "truncations": self._truncations,
                }
                if setbacks.failure:
                    call["failure"] = setbacks.failure
                held = await self._cluster.master.lease(call, setbacks.patience)
                self._truncations = call["truncations"]
                self._is_tiny, self._is_empty, setbacks.failure = False, False, None
            chunk = held["chunk"]
            if chunk["closed"] or chunk["version"] > self._cluster.doubts.get(chunk["handle"], 0):
                return held
            setbacks.failure, held = _failure(held, 0), None

    async def _append(self, record: bytes) -> int:
        sequence, setbacks = (
            self._appender.sequence(self._appender.next),
            _Setbacks(self._cluster.patience()),
        )
        while True:
            # Only the chunk that a record was sent to can tell whether it is there.
            target = {"chunk": self._sent_to["handle"]} if self._sent_to else {"end": self._sealed}
            lease = await self._lease(self._append_lease, target, len(record), setbacks)
            chunk, primary, self._append_lease = lease["chunk"], lease["replicas"][0], None
            earlier = self._sent_to
            try:
                connection = await self._cluster.chunkservers.connection(
                    primary["address"], chunk["handle"]
                )
                self._sent_to = chunk
                if chunk["closed"]:
                    call = connection.call(
                        primary, lease, {"recall": {"chunk": chunk, "sequence": sequence}}
                    )
                else:
                    mutate = {"version": chunk["version"], "sequence": sequence, "append": True}
                    call = connection.call(primary, lease, {"mutate": mutate}, record)
                answer, _ = await checked(call, self._cluster.stall_limit(setbacks.patience))
            except Refusal as refusal:
                # Only a sealed chunk forgets outcomes, and it cannot have a record that it never took.
                if refusal.code == "sealed" or (refusal.code == "unknownOutcome" and not earlier):
                    self._sealed, self._sent_to = chunk["handle"], None
                    continue
                if refusal.code in _HARMLESS or (
                    refusal.code == "notPrimary" and not refusal.culprit
                ):
                    self._sent_to = earlier
                await setbacks.recover(lease, refusal)
            else:
                self._append_lease, self._sent_to = None if chunk["closed"] else lease, None
                return int(lease["start"] + answer["placed"]["offset"])

    async def _write_without_lease(self, offset: int, data: memoryview) -> bool:
        """The master keeps a tiny file's bytes, and an empty file can be given a staged chunk."""
        was_empty, self._is_empty, stager = self._is_empty, False, self._cluster.stager
        if self._is_tiny and offset + len(data) <= self._cluster.tiny_size_max:
            self._is_tiny = await self._send("writeTiny", {"offset": offset, "data": bytes(data)})
            return self._is_tiny
        if was_empty and offset == 0 and (chunk := await stager.stage({"id": self._file}, data)):
            if await self._send("writeStaged", {"chunk": chunk}):
                self._is_tiny = False
                return True
            stager.discard_tickets()
        return False

    async def _send(self, kind: str, fields: Struct) -> bool:
        """Returns false if the write needs a lease."""
        sequence = self._cluster.master.next_sequence()
        try:
            await self._cluster.master.change(kind, {"file": self._file, **fields}, sequence)
        except Refusal as refusal:
            if refusal.leaves_doubt:
                self._cluster.tiny_doubts.add((self._file, sequence))
            if refusal.code not in {"layoutChanged", "notAttached"}:
                raise
            return False
        return True

    async def _write(self, offset: int, data: memoryview) -> None:
        setbacks, done = _Setbacks(self._cluster.patience()), 0
        while done < len(data):
            at, held = offset + done, self._write_lease
            if held and not held["start"] <= at < held["start"] + held["span"]:
                await self._cluster.release(held["chunk"])
                held = None
            lease = await self._lease(
                held, {"offset": at}, min(len(data) - done, _PIECE_BYTES), setbacks
            )
            inside, self._write_lease = at - lease["start"], None
            written, refusal = await self._stream(
                lease, inside, data[done:][: lease["span"] - inside], setbacks
            )
            done += written
            if refusal:
                # The bytes are sent afresh. The old attempt has been answered, or dies with its lease.
                self._writer = _Producer()
                await setbacks.recover(lease, refusal)
            else:
                self._write_lease, self._sent_to = lease, None

    async def _stream(
        self, lease: Struct, offset: int, data: memoryview, setbacks: _Setbacks
    ) -> tuple[int, Refusal | None]:
        """Returns how much is written, and why no more is."""
        chunk, primary, patience = lease["chunk"], lease["replicas"][0], setbacks.patience
        running: deque[asyncio.Future[Reply | Refusal]] = deque()
        starts, written = deque(range(0, len(data), _PIECE_BYTES)), 0
        try:
            connection = await self._cluster.chunkservers.connection(
                primary["address"], chunk["handle"]
            )
            self._sent_to = chunk
            while running or starts:
                if starts and len(running) < _PIECES_AT_ONCE:
                    start, sequence = (
                        starts.popleft(),
                        self._writer.sequence(self._writer.next - len(running)),
                    )
                    mutate = {
                        "version": chunk["version"],
                        "sequence": sequence,
                        "offset": offset + start,
                    }
                    running.append(
                        connection.call(
                            primary, lease, {"mutate": mutate}, data[start:][:_PIECE_BYTES]
                        )
                    )
                else:
                    await checked(running.popleft(), self._cluster.stall_limit(patience))
                    written = min(len(data), written + _PIECE_BYTES)
                    patience.renew()
        except Refusal as refusal:
            # No version will change, so the later pieces must be seen to have ended as harmlessly.
            while running and refusal.code in _HARMLESS:
                try:
                    await checked(running.popleft(), self._cluster.stall_limit(patience))
                except Refusal as later:
                    if later.code not in _HARMLESS:
                        return written, later
            return written, refusal
        return written, None
