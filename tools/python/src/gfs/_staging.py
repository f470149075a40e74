"""Staged chunks: a small file's bytes are stored first, and one change at the master then attaches them.

Staging only saves time. After any failure here the caller writes under a lease, which reports the fault.
"""

import asyncio
import time
from collections import deque

from google_crc32c import value as crc32c

from gfs._bulk import Pool, checked
from gfs._errors import Refusal
from gfs._master import Master
from gfs._schema import Struct

_BYTES_MAX = 256 << 10
_TICKETS_MAX = 64
# After a failure nothing is staged for this long. Meanwhile the master meets a silent server itself.
_PAUSE_SECONDS = 2


class Stager:
    """Keeps a client's unused tickets. It asks for twice as many whenever all were used in time."""

    def __init__(self, master: Master, chunkservers: Pool, info: Struct, timeout: float) -> None:
        self._master = master
        self._chunkservers = chunkservers
        self._timeout = timeout
        self._bytes_max: int = min(info["chunkSize"], _BYTES_MAX) if info["level"] >= 2 else 0
        self._unused: deque[Struct] = deque()
        self._batch = 0
        self._usable_until = self._paused_until = 0.0
        self._fetching = asyncio.Lock()

    async def stage(self, place: Struct, data: bytes | memoryview) -> Struct | None:
        """Stores `data` for the file at a `NodeRef`, and returns its `Staged`."""
        ticket = await self._take(place) if 0 < len(data) <= self._bytes_max else None
        if ticket is None:
            return None
        (first, *chain), chunk = ticket["replicas"], ticket["chunk"]
        try:
            connection = await self._chunkservers.connection(first["address"], chunk["handle"])
            stage = {"stage": {"version": chunk["version"], "chain": chain}}
            answer, _ = await checked(connection.call(first, ticket, stage, data), self._timeout)
        except Refusal:
            self._pause()
            return None
        if len(answer["vouchers"]) <= len(chain):
            self._pause()
        return {
            "handle": chunk["handle"],
            "length": len(data),
            "checksum": crc32c(bytes(data)),
            "vouchers": answer["vouchers"],
        }

    def discard_tickets(self) -> None:
        """For when the master would not attach a chunk. The next ticket is then made for its own file."""
        self._unused.clear()
        self._batch = 0

    def _pause(self) -> None:
        self.discard_tickets()
        self._paused_until = time.monotonic() + _PAUSE_SECONDS

    async def _take(self, place: Struct) -> Struct | None:
        async with self._fetching:
            if time.monotonic() >= self._usable_until:
                self.discard_tickets()
            if not self._unused and time.monotonic() >= self._paused_until:
                await self._fetch(place)
            return self._unused.popleft() if self._unused else None

    async def _fetch(self, place: Struct) -> None:
        count, asked = max(1, min(2 * self._batch, _TICKETS_MAX)), time.monotonic()
        try:
            call = {"place": place, "count": count}
            reply = await self._master.ask_once("tickets", call, self._timeout)
        except Refusal as refusal:
            if refusal.code in {"unavailable", "noSpace"}:
                self._pause()
            return
        self._unused.extend(reply.get("tickets", []))
        self._batch, self._usable_until = count, asked + reply["lifetimeMs"] / 2000
        if not self._unused:
            self._pause()
