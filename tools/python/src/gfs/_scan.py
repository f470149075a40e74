"""Reading a file in order to its end, with a check that the bytes belong together.

Chunks are read one by one, so a file that is cut or rewritten meanwhile would come out as half a file,
or as old bytes followed by new ones. The master's counts and times cannot tell that from an append after
a snapshot. So at the end, whatever came from a chunk that has changed is read again and compared.
"""

from collections import deque
from typing import NamedTuple

from google_crc32c import value as crc32c

from gfs._errors import Refusal, about
from gfs._reading import Parts, Reader, Sources, View, state_of
from gfs._retry import Patience
from gfs._schema import BLOCK_BYTES


class _Piece(NamedTuple):
    """Bytes that one server gave at one instant."""

    offset: int
    length: int
    checksum: int


def changed_under_reader() -> Refusal:
    return Refusal("changed", "it was cut or rewritten while it was being read", "never")


class Scan:
    """One call at a time. If `is_pinned`, the file must stay as its reader knows it now, except that it may
    grow. Otherwise the scan begins with its first read."""

    def __init__(self, path: bytes, reader: Reader, offset: int, is_pinned: bool) -> None:
        self._path = path
        self._reader = reader
        self._position: int | None = offset
        self._is_pinned = is_pinned
        # The size at the beginning.
        self._size: int | None = None
        self._is_small = False
        self._pieces: deque[_Piece] = deque()
        self._sources: Sources = {}

    def goes_on_at(self, offset: int) -> bool:
        """It goes on nowhere once it has ended or failed."""
        return offset == self._position

    async def read(self, length: int) -> bytes:
        """The read that reaches the end fails with `ESTALE` if the file has not stayed the same."""
        assert self._position is not None
        start, self._position = self._position, None
        with about(self._path):
            parts = await self._begin(start, length) if self._size is None else []
            if (done := sum(map(len, parts))) < length:
                parts += await self._reader.read(start + done, length - done, self._sources)
            end = start
            for part in parts:
                self._pieces.append(_Piece(end, len(part), crc32c(part)))
                end += len(part)
            if end == start + length and end < (self._size or 0):
                self._position = end
            else:
                await self._check(end)
        return b"".join(parts)

    async def _begin(self, start: int, length: int) -> Parts:
        """Returns the first bytes, if it had to read them."""
        self._size, info = await self._reader.size(), await self._reader.info()
        self._is_small = self._size < BLOCK_BYTES and info["chunkCount"] <= 1
        if self._is_pinned:
            # A reader that has to look again could otherwise give a new file, up to the old size.
            parts = await self._reader.read(start, min(length, BLOCK_BYTES), self._sources)
            if (await self._reader.info())["truncations"] != info["truncations"]:
                raise changed_under_reader()
            return parts
        if not self._is_small:
            self._reader.forget()
            self._size = await self._reader.size()
        return []

    async def _check(self, end: int) -> None:
        size = self._size or 0
        if len(self._pieces) <= 1 and (self._is_small or end >= size):
            return
        if end < size or not await self._reader.afresh().persist(self._still_holds):
            raise changed_under_reader()

    async def _still_holds(self, view: View, patience: Patience) -> bool:
        if await view.size(patience) < self._pieces[-1].offset + self._pieces[-1].length:
            return False
        while self._pieces:
            offset, length, checksum = self._pieces[0]
            chunk = await view.chunk_from(offset, patience)
            is_untouched = (
                chunk is not None
                and chunk["chunk"]["closed"]
                and chunk["start"] <= offset
                and self._sources.get(chunk["start"]) == state_of(chunk)
            )
            if not is_untouched:
                parts: Parts = []
                await view.read(offset, offset + length, patience, parts, {})
                if crc32c(b"".join(parts)) != checksum:
                    return False
            self._pieces.popleft()
        return True
