"""What a blocking file has read, and the read that is under way behind it."""

import concurrent.futures
from collections.abc import Coroutine
from typing import Any

from gfs._async_file import AsyncFile
from gfs._scan import Scan
from gfs._schema import FILE_BYTES_MAX
from gfs._thread import IoThread

# Reads are rounded up to the first. A reader that goes on in order gets ever more, up to the second.
READ_BYTES_MIN, READ_BYTES_MAX = 64 << 10, 8 << 20


class ReadAhead:
    def __init__(self, thread: IoThread, file: AsyncFile) -> None:
        self._thread = thread
        self._file = file
        self._block, self._start = b"", 0
        self._next: concurrent.futures.Future[bytes] | None = None
        self._scan: Scan | None = None
        self._is_pinned = False

    def pin(self) -> None:
        self.forget()
        self._is_pinned = True

    def holds(self, offset: int) -> bool:
        return 0 <= offset - self._start < len(self._block)

    def take(self, offset: int, limit: int, until: bytes) -> bytes:
        start = offset - self._start
        found = self._block.find(until, start, start + limit) + 1 if until else 0
        return self._block[start : found or start + limit]

    def fetch(self, offset: int, wanted: int) -> None:
        """Gets the block at `offset`, of at least `wanted` bytes unless it has been read ahead."""
        goes_on = bool(self._block) and offset == self._start + len(self._block)
        ahead, self._next = self._next, None
        length = max(wanted, READ_BYTES_MIN, min(4 * len(self._block) * goes_on, READ_BYTES_MAX))
        if ahead and goes_on:
            block = self._thread.wait(ahead)
        else:
            if ahead:
                ahead.cancel()
                self._scan = None
            block = self._thread.run(self._read(offset, length, wanted))
        self._block, self._start = block, offset
        if goes_on and block:
            following = self._read(offset + len(block), min(length, READ_BYTES_MAX), 0)
            self._next = self._thread.start(following)

    def forget(self) -> None:
        if self._next:
            self._next.cancel()
        self._block, self._next, self._scan, self._is_pinned = b"", None, None, False

    def _read(self, offset: int, length: int, wanted: int) -> Coroutine[Any, Any, bytes]:
        """A reader that starts at the beginning, or asks for all the rest, is promised one state of it."""
        if not (self._scan and self._scan.goes_on_at(offset)):
            is_whole = offset == 0 or wanted > FILE_BYTES_MAX // 2
            self._scan = self._file.scan(offset, is_pinned=self._is_pinned) if is_whole else None
        return self._scan.read(length) if self._scan else self._file.read_at(offset, length)
