"""Reads: verified, committed bytes or an error. Whatever goes wrong, the cure is a new view."""

import asyncio
import bisect
import random
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TypeVar

from gfs._bulk import checked
from gfs._cluster import Cluster
from gfs._errors import Refusal
from gfs._metadata import Metadata, metadata_of
from gfs._retry import Patience
from gfs._schema import BLOCK_BYTES, Struct

T = TypeVar("T")
Parts = list[bytes | bytearray]
# The state of each chunk when it was first read from, by its offset in the file.
Sources = dict[int, tuple[int, ...]]

_SEGMENT_BYTES = 1 << 20
_SEGMENTS_AT_ONCE = 8
_BATCH_CHUNKS = 64
_SHUN_SECONDS = 10


def _changed() -> Refusal:
    return Refusal("layoutChanged", "the file's chunks changed meanwhile")


def state_of(location: Struct) -> tuple[int, ...]:
    """A closed chunk has the same bytes for as long as this is the same."""
    chunk = location["chunk"]
    return chunk["handle"], chunk["version"], chunk["serial"], chunk["closed"], location["length"]


async def exact_metadata(cluster: Cluster, look_up: Callable[[], Awaitable[Struct]]) -> Metadata:
    """The size of a file that is being written comes from its replicas. It needs no right to read."""
    patience = cluster.patience()
    while True:
        info = await look_up()
        try:
            view = View(cluster, {"info": info, "more": False}, 0)
            return metadata_of(info, await view.size(patience))
        except Refusal:
            if not await patience.pause():
                raise


class View:
    """A file's layout as of one moment. Zeros are given only where a server has said that there is nothing."""

    def __init__(self, cluster: Cluster, located: Struct, offset: int) -> None:
        self._cluster = cluster
        self.info: Struct = located["info"]
        self._tiny: bytes = located.get("tiny", b"")
        self._lengths: dict[int, int] = {}
        self._take(located, offset)

    @classmethod
    async def fetch(cls, cluster: Cluster, node: Struct, offset: int, patience: Patience) -> "View":
        return cls(cluster, await _locate(cluster, node, offset, patience), offset)

    def _take(self, located: Struct, offset: int) -> None:
        """Keeps one batch of locations, and the range in which it knows of every chunk."""
        self._chunks: list[Struct] = located.get("chunks", [])
        ends = [chunk["start"] + chunk["span"] for chunk in self._chunks]
        self._ends, self._known = ends, range(offset, ends[-1] if located["more"] else 1 << 63)

    async def size(self, patience: Patience) -> int:
        size: int = self.info["size"]
        if tail := self.info.get("openTail"):
            size = max(size, tail["start"] + await self._length(tail, patience))
        return size

    async def read(
        self, start: int, end: int, patience: Patience, parts: Parts, sources: Sources
    ) -> None:
        """Adds the bytes of this range, which lies within the size, to `parts` as they come."""
        if self.info["tiny"]:
            return parts.append(self._tiny[start:end].ljust(end - start, b"\0"))
        running: deque[asyncio.Future[Parts]] = deque()
        try:
            while running or start < end:
                if start < end and len(running) < _SEGMENTS_AT_ONCE:
                    start, segment = await self._next_segment(start, end, patience, sources)
                    running.append(asyncio.ensure_future(segment))
                else:
                    parts.extend(await running.popleft())
                    patience.renew()
        finally:
            for task in running:
                if not task.cancel():
                    task.exception()

    async def chunk_from(self, offset: int, patience: Patience) -> Struct | None:
        """The location of the first chunk that ends after `offset`."""
        if offset not in self._known:
            located = await _locate(self._cluster, {"id": self.info["id"]}, offset, patience)
            if located["info"]["truncations"] != self.info["truncations"]:
                raise _changed()
            self._take(located, offset)
        place = bisect.bisect_right(self._ends, offset)
        return self._chunks[place] if place < len(self._chunks) else None

    async def _next_segment(
        self, start: int, end: int, patience: Patience, sources: Sources
    ) -> tuple[int, Awaitable[Parts]]:
        """Where the segment that begins at `start` ends, and its bytes."""
        chunk = await self.chunk_from(start, patience)
        if chunk is None or start < chunk["start"]:
            end = min(end, chunk["start"]) if chunk else end
            return end, _zeros(end - start)
        sources.setdefault(chunk["start"], state_of(chunk))
        inside, end = start - chunk["start"], min(end, chunk["start"] + chunk["span"])
        length = await self._length(chunk, patience)
        if inside < length:
            stop = min(
                end - chunk["start"], length, (inside // _SEGMENT_BYTES + 1) * _SEGMENT_BYTES
            )
            return chunk["start"] + stop, _read_chunk(self._cluster, chunk, inside, stop, patience)
        if not chunk["chunk"]["closed"]:
            # An open chunk that ends early has a hole there, unless a truncation has cut it.
            now = await self._cluster.master.ask(
                "stat", {"node": {"id": self.info["id"]}}, patience
            )
            if now["info"]["truncations"] != self.info["truncations"]:
                raise _changed()
        return end, _zeros(end - start)

    async def _length(self, location: Struct, patience: Patience) -> int:
        handle, length = location["chunk"]["handle"], int(location["length"])
        if location["chunk"]["closed"]:
            return length
        if handle not in self._lengths:
            answer, _ = await _ask_any(self._cluster, location, 0, 0, patience)
            if answer["length"] < length:
                raise _changed()
            self._lengths.setdefault(handle, min(answer["length"], location["span"]))
        return max(length, self._lengths[handle])


async def _zeros(count: int) -> Parts:
    return [bytes(count)]


async def _locate(cluster: Cluster, node: Struct, offset: int, patience: Patience) -> Struct:
    return await cluster.master.ask(
        "locate", {"node": node, "offset": offset, "limit": _BATCH_CHUNKS}, patience
    )


async def _read_chunk(
    cluster: Cluster, location: Struct, start: int, end: int, patience: Patience
) -> Parts:
    try:
        return [(await _ask_any(cluster, location, start, end - start, patience))[1]]
    except Refusal as refusal:
        middle = (start // BLOCK_BYTES + 1) * BLOCK_BYTES
        if refusal.code != "corrupt" or middle >= end:
            raise
    # Each block may be intact at another replica.
    first = await _read_chunk(cluster, location, start, middle, patience)
    return first + await _read_chunk(cluster, location, middle, end, patience)


async def _ask_any(
    cluster: Cluster, location: Struct, offset: int, length: int, patience: Patience
) -> tuple[Struct, bytearray]:
    def rank(replica: Struct) -> tuple[bool, bool, float]:
        is_shunned = time.monotonic() < cluster.shunned.get(replica["address"], 0)
        is_far = bool(cluster.config.rack) and replica.get("rack") != cluster.config.rack
        return is_shunned, is_far, random.random()

    chunk, refusals = location["chunk"], []
    read = {"read": {"chunk": chunk, "offset": offset, "length": length}}
    for replica in sorted(location.get("replicas", []), key=rank):
        try:
            connection = await cluster.chunkservers.connection(replica["address"], chunk["handle"])
            answer, data = await checked(
                connection.call(replica, location, read), cluster.stall_limit(patience)
            )
            if len(data) != length:
                raise _changed()
            return answer, data
        except Refusal as refusal:
            refusals.append(refusal)
            if refusal.code in ("unavailable", "io", "busy"):
                cluster.shunned[replica["address"]] = time.monotonic() + _SHUN_SECONDS
    codes = {refusal.code for refusal in refusals}
    if not chunk["closed"] and codes & {"unsure", "noReplica"}:
        await cluster.release(chunk)
    why = "; ".join(map(str, refusals)) or "the master knows no current replica that it can reach"
    code = "corrupt" if codes == {"corrupt"} else "unavailable"
    raise Refusal(code, f"the chunk at {location['start']}: {why}")


class Reader:
    def __init__(self, cluster: Cluster, file: int, view: View | None) -> None:
        self._cluster = cluster
        self._file = file
        self._view = view
        self._generation = 0

    def forget(self) -> None:
        self._view, self._generation = None, self._generation + 1

    def afresh(self) -> "Reader":
        """Another reader of the file, which knows nothing yet."""
        return Reader(self._cluster, self._file, None)

    async def size(self) -> int:
        return await self.persist(lambda view, patience: view.size(patience))

    async def info(self) -> Struct:
        """The `NodeInfo` that reads go by."""
        return (self._view or await self._fetch(0, self._cluster.patience())).info

    async def read(self, offset: int, length: int, sources: Sources) -> Parts:
        parts: Parts = []

        def position() -> int:
            return offset + sum(map(len, parts))

        async def read_rest(view: View, patience: Patience) -> None:
            start, end = position(), min(offset + length, await view.size(patience))
            if start < end:
                await view.read(start, end, patience, parts, sources)

        await self.persist(read_rest, position)
        return parts

    async def persist(
        self,
        work: Callable[[View, Patience], Awaitable[T]],
        position: Callable[[], int] = lambda: 0,
    ) -> T:
        """Repeats `work` with a new view, which starts at `position`, until it succeeds."""
        patience, was_corrupt = self._cluster.patience(), False
        while True:
            view = self._view
            try:
                if view is None:
                    view = await self._fetch(position(), patience)
                return await work(view, patience)
            except Refusal as refusal:
                # Waiting will not mend a block that nobody has.
                is_hopeless = refusal.retry == "never" or (
                    was_corrupt and refusal.code == "corrupt"
                )
                was_corrupt = refusal.code == "corrupt"
                self.forget()
                if is_hopeless or not await patience.pause():
                    raise

    async def _fetch(self, offset: int, patience: Patience) -> View:
        generation = self._generation
        view = await View.fetch(self._cluster, {"id": self._file}, offset, patience)
        # One that was asked for before a change or a refresh must not serve the reads after it.
        if generation == self._generation:
            self._view = view
        return view
