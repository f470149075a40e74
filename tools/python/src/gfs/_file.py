"""An open file, as a binary file object."""

import asyncio
import concurrent.futures
import contextlib
import errno
import io
import os
from collections.abc import AsyncGenerator, Coroutine, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from gfs._async_file import AsyncDraft, AsyncFile
from gfs._metadata import Data
from gfs._schema import FILE_BYTES_MAX
from gfs._thread import IoThread

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

T = TypeVar("T")

# Reads are rounded up to the first. A reader that goes on in order gets ever more, up to the second.
_READ_BYTES = (64 << 10, 8 << 20)
_WRITE_BYTES = 8 << 20
_RECORDS_MAX = 4096


def iterate(thread: IoThread, items: AsyncGenerator[T, None], at_once: int = 1) -> Iterator[T]:
    async def step() -> list[T]:
        found: list[T] = []
        with contextlib.suppress(StopAsyncIteration):
            while len(found) < at_once:
                found.append(await anext(items))
        return found

    while found := thread.run(step()):
        yield from found


def _failed(error: OSError) -> concurrent.futures.Future[None]:
    future: concurrent.futures.Future[None] = concurrent.futures.Future()
    future.set_exception(error)
    return future


class File(io.BufferedIOBase):
    """Made by `Client.open`. It is for one thread at a time, and must be closed if it was written.

    Writes are buffered, and durable when `flush` or `close` returns. In append mode each `write` is one record.
    """

    def __init__(self, thread: IoThread, file: AsyncFile, mode: str, record_bytes_max: int) -> None:
        self.mode = mode
        self.name = file.path
        self._thread = thread
        self._file = file
        self._record_bytes_max = record_bytes_max
        self._position = 0
        # What has been read, where it starts, and the read that follows it.
        self._block, self._block_start = b"", 0
        self._ahead: concurrent.futures.Future[bytes] | None = None
        # What has not been sent. Unless these are records, they end at the position.
        self._unsent: list[bytes] = []
        self._unsent_bytes = 0
        self._sending: concurrent.futures.Future[None] | None = None

    def readable(self) -> bool:
        return "r" in self.mode or "+" in self.mode

    def writable(self) -> bool:
        return self.mode != "rb"

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        """In append mode it is only where reads go on. `append` says where a record went."""
        self._check(True)
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._check(whence in (os.SEEK_SET, os.SEEK_CUR, os.SEEK_END))
        start = (
            self.size() if whence == os.SEEK_END else self._position if whence == os.SEEK_CUR else 0
        )
        if start + offset < 0:
            raise OSError(errno.EINVAL, "a position cannot be negative", self.name)
        if start + offset != self._position:
            self._send()
            self._position = start + offset
        return self._position

    def size(self) -> int:
        """As of opening, the last refresh or this file's own last change, or later."""
        self.flush()
        return self._thread.run(self._file.size())

    def refresh(self) -> int:
        """Catches up with all that others have had acknowledged, and returns the size."""
        self.flush()
        self._forget()
        return self._thread.run(self._file.refresh())

    def read(self, size: int | None = -1, /) -> bytes:
        wanted, parts = FILE_BYTES_MAX if size is None or size < 0 else size, []
        while part := self._take(wanted, wanted):
            parts.append(part)
            wanted -= len(part)
        return b"".join(parts)

    def read1(self, size: int = -1, /) -> bytes:
        return self._take(_READ_BYTES[1] if size < 0 else size, size)

    def readline(self, size: int | None = -1, /) -> bytes:
        wanted, line = FILE_BYTES_MAX if size is None or size < 0 else size, bytearray()
        while not line.endswith(b"\n") and (part := self._take(wanted - len(line), 1, until=b"\n")):
            line += part
        return bytes(line)

    def follow(self) -> Iterator[bytes]:
        """The whole lines from the position on, for ever, as they are appended."""
        unfinished: list[bytes] = []
        for data in self.follow_bytes():
            *lines, rest = data.split(b"\n")
            for line in lines:
                whole, unfinished = b"".join([*unfinished, line, b"\n"]), []
                self._position += len(whole)
                yield whole
            unfinished.append(rest)

    def follow_bytes(self) -> Iterator[bytes]:
        """All bytes from the position on, for ever, as they are appended. The position stays."""
        self._check(self.readable())
        self.flush()
        return iterate(self._thread, self._file.follow_bytes(self._position))

    def write(self, data: "ReadableBuffer", /) -> int:
        self._check(self.writable())
        data = data if isinstance(data, bytes) else memoryview(data).tobytes()
        if "a" in self.mode and len(data) > self._record_bytes_max:
            why = (
                f"in append mode each write is a record, of at most {self._record_bytes_max} bytes"
            )
            raise OSError(errno.EFBIG, why, self.name)
        if data:
            self._forget()
            self._unsent.append(data)
            self._unsent_bytes += len(data)
            self._position += 0 if "a" in self.mode else len(data)
        if self._unsent_bytes >= _WRITE_BYTES or (
            "a" in self.mode and len(self._unsent) >= _RECORDS_MAX
        ):
            self._send()
        return len(data)

    def append(self, record: Data) -> int:
        """Appends a record whole and exactly once, and returns its offset when it is durable."""

        async def append() -> int:
            return await self._file.append(record)

        return self._change(append())

    def truncate(self, size: int | None = None, /) -> int:
        size = self._position if size is None else size
        self._change(self._file.truncate(size))
        return size

    def flush(self) -> None:
        self._check(True)
        self._send()
        self._await_sent()

    def close(self) -> None:
        if not self.closed:
            self._forget()
            # This flushes.
            super().close()
            if self.writable():
                self._thread.run(self._file.close())

    def _check(self, is_supported: bool) -> None:
        if self.closed:
            raise ValueError("the file is closed")
        if not is_supported:
            raise io.UnsupportedOperation(f"not possible on a file in mode {self.mode!r}")

    def _change(self, work: Coroutine[Any, Any, T]) -> T:
        with contextlib.ExitStack() as unless_run:
            unless_run.callback(work.close)
            self._check(self.writable())
            self.flush()
            unless_run.pop_all()
        self._forget()
        return self._thread.run(work)

    def _take(self, limit: int, hint: int, until: bytes = b"") -> bytes:
        """Up to `limit` bytes from one block. If that must be read, it is at least `hint` long."""
        self._check(self.readable())
        if limit and not 0 <= self._position - self._block_start < len(self._block):
            self._fetch(hint)
        start = self._position - self._block_start
        found = self._block.find(until, start, start + limit) + 1 if until else 0
        part = self._block[start : found or start + limit]
        self._position += len(part)
        return part

    def _fetch(self, hint: int) -> None:
        self.flush()
        goes_on = bool(self._block) and self._position == self._block_start + len(self._block)
        ahead, self._ahead = self._ahead, None
        length = max(hint, _READ_BYTES[0], min(4 * len(self._block) * goes_on, _READ_BYTES[1]))
        if ahead and goes_on:
            block = self._thread.wait(ahead)
        else:
            if ahead:
                ahead.cancel()
            block = self._thread.run(self._file.read_at(self._position, length))
        self._block, self._block_start = block, self._position
        if goes_on and block:
            following = self._file.read_at(self._position + len(block), min(length, _READ_BYTES[1]))
            self._ahead = self._thread.start(following)

    def _forget(self) -> None:
        if self._ahead:
            self._ahead.cancel()
        self._block, self._ahead = b"", None

    def _send(self) -> None:
        """One batch is under way while the next gathers."""
        if self._unsent:
            self._await_sent()
            start = self._position - self._unsent_bytes
            work = (
                self._append_all(self._unsent)
                if "a" in self.mode
                else self._file.write_at(start, b"".join(self._unsent))
            )
            # An interrupt from here on leaves it open whether the batch went out, so the file fails.
            self._sending = _failed(OSError(errno.EINTR, "a write was interrupted", self.name))
            self._unsent, self._unsent_bytes = [], 0
            self._sending = self._thread.start(work)

    def _await_sent(self) -> None:
        # A failure stays, and is raised again by every later flush.
        if self._sending:
            self._thread.wait(self._sending)
            self._sending = None

    async def _append_all(self, records: list[bytes]) -> None:
        await asyncio.gather(*map(self._file.append, records))


class Draft(File):
    """A file that nobody sees until it is published. A `with` block publishes it unless the block fails."""

    def __init__(self, thread: IoThread, draft: AsyncDraft) -> None:
        super().__init__(thread, draft, "wb+", 0)
        self._draft = draft
        self._is_decided = False

    def publish(self, *, replace: bool = True) -> None:
        """Closes it, and names it in one step. A file that it replaces goes to the trash."""
        self._is_decided = True
        self.close()
        self._thread.run(self._draft.publish(replace=replace))

    def discard(self) -> None:
        self._is_decided, self._unsent = True, []
        with contextlib.suppress(OSError):
            self.close()
        self._thread.run(self._draft.discard())

    def __exit__(self, failure: object, *_: object) -> None:
        if failure:
            self.discard()
        elif not self._is_decided:
            self.publish()
