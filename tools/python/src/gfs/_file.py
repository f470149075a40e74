"""An open file, as a binary file object."""

import contextlib
import errno
import io
import os
from collections.abc import AsyncGenerator, Callable, Coroutine, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from gfs import _unclosed
from gfs._async_file import AsyncDraft, AsyncFile
from gfs._metadata import Data, Metadata
from gfs._read_ahead import READ_BYTES_MAX, ReadAhead
from gfs._schema import FILE_BYTES_MAX
from gfs._thread import IoThread
from gfs._unwinding import is_failure, report_discard
from gfs._write_behind import WriteBehind

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

T = TypeVar("T")


def iterate(thread: IoThread, items: AsyncGenerator[T, None], at_once: int = 1) -> Iterator[T]:
    async def step() -> list[T]:
        found: list[T] = []
        with contextlib.suppress(StopAsyncIteration):
            while len(found) < at_once:
                found.append(await anext(items))
        return found

    while found := thread.run(step()):
        yield from found


class File(io.BufferedIOBase):
    """Made by `Client.open`. It is for one thread at a time.

    Writes are buffered, and durable when `flush` or `close` returns. In append mode each `write` is one
    record, if it fits in one.
    """

    def __init__(self, thread: IoThread, file: AsyncFile, mode: str, client: object) -> None:
        self.mode = mode
        self.name = file.path
        self._thread = thread
        self._file = file
        self._appends = "a" in mode
        self._is_readable, self._is_writable = "r" in mode or "+" in mode, mode != "rb"
        self._reads, self._writes = (
            ReadAhead(thread, file),
            WriteBehind(thread, file, self._appends),
        )
        # None is the end of the file, which is looked up only if somebody asks.
        self._position = None if self._appends else 0
        # Set when a finalizer takes over, whose errors would reach nobody.
        self._is_dropped = False
        self._stays_open = False
        self._is_handed_over = False
        if self._is_writable:
            _unclosed.remember(self, client)

    def readable(self) -> bool:
        return self._is_readable

    def writable(self) -> bool:
        return self._is_writable

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        self._check(True)
        return self._writes.end_of_file() if self._position is None else self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._check(whence in (os.SEEK_SET, os.SEEK_CUR, os.SEEK_END))
        start = self.size() if whence == os.SEEK_END else self.tell() if whence else 0
        if start + offset < 0:
            raise OSError(errno.EINVAL, "a position cannot be negative", self.name)
        self._position = start + offset
        return self._position

    def stat(self) -> Metadata:
        """As of now, wherever the file has been moved."""
        self._sync()
        return self._thread.run(self._file.stat())

    def size(self) -> int:
        """As of opening, the last refresh or this file's own last change, or later."""
        self._sync()
        return self._thread.run(self._file.size()) if self._is_readable else self.stat().size

    def refresh(self) -> int:
        """Catches up with all that others have had acknowledged, and returns the size."""
        self._sync()
        self._reads.forget()
        return self._thread.run(self._file.refresh())

    def pin(self) -> int:
        """Returns the size. Reading from the start to that size then gives the file as it is now, or
        fails with `ESTALE`."""
        size = self.size()
        self._reads.pin()
        return size

    def read(self, size: int | None = -1, /) -> bytes:
        wanted, parts = FILE_BYTES_MAX if size is None or size < 0 else size, []
        while part := self._take(wanted, wanted):
            parts.append(part)
            wanted -= len(part)
        return b"".join(parts)

    def read1(self, size: int = -1, /) -> bytes:
        return self._take(READ_BYTES_MAX if size < 0 else size, size)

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
                self._position = self.tell() + len(whole)
                yield whole
            unfinished.append(rest)

    def follow_bytes(self) -> Iterator[bytes]:
        """All bytes from the position on, for ever, as they are appended. The position stays."""
        self._check(self._is_readable)
        self._sync()
        self._position = self.tell()
        return iterate(self._thread, self._file.follow_bytes(self._position))

    def write(self, data: "ReadableBuffer", /) -> int:
        if self.closed or not self._is_writable:
            self._check(False)
        data = data if isinstance(data, bytes) else memoryview(data).tobytes()
        if not (length := len(data)):
            return 0
        if self._is_readable:
            self._reads.forget()
        if self._appends:
            self._position = None
            self._writes.append(data)
        else:
            offset = self._position or 0
            self._position = offset + length
            self._writes.write(offset, data)
        return length

    def append(self, record: Data) -> int:
        """Appends a record whole and exactly once, and returns its offset when it is durable. The position
        of a file that can be read stays."""

        async def append() -> int:
            return await self._file.append(record)

        if self._appends:
            self._position = self._settled_position() if self._is_readable else None
        return self._change(append())

    def truncate(self, size: int | None = None, /) -> int:
        self._position = self._settled_position()
        size = self._position if size is None else size
        self._change(self._file.truncate(size))
        return size

    def flush(self) -> None:
        # A finalizer's `close` follows, and knows on which thread it may wait.
        if not self._is_dropped:
            self._sync()

    def close(self) -> None:
        if self.closed:
            return
        if self._thread.is_inherited:
            # What is buffered is the parent's to write.
            self._writes = WriteBehind(self._thread, self._file, self._appends)
            super().close()
        elif self._is_dropped or (self._is_writable and self._thread.is_current):
            self._finalize(self._close)
        else:
            self._close()

    def close_for_owner(self) -> None:
        """For a file that its program has left open. An error that the program has had is not repeated."""
        if not self.closed:
            with contextlib.suppress(*([OSError] if self._writes.has_raised else [])):
                self._close_for_owner()

    def _dealloc_warn(self, _wrapper: object) -> None:
        """The finalizer of a wrapper from `io` calls this before it closes, and then hides any error."""
        self._is_dropped = not self._writes.has_raised

    def __del__(self) -> None:
        if self._is_writable and not self.closed and not self._thread.is_inherited:
            # In a cycle, a wrapper that still holds bytes may be finalized after this.
            self._stays_open = True
            self._finalize(self.close_for_owner)
        else:
            self._reads.forget()

    def _finalize(self, close: Callable[[], None]) -> None:
        if not self._thread.is_current:
            try:
                close()
            except Exception as error:
                _unclosed.report(error)
        elif not self._is_handed_over:
            self._is_handed_over = True
            _unclosed.close_elsewhere(self._thread, lambda: self._finalize(close))

    def _close_for_owner(self) -> None:
        self._close()

    def _close(self) -> None:
        self._finish()

    def _finish(self) -> None:
        if self.closed:
            return
        try:
            self._reads.forget()
            try:
                self._writes.flush()
            finally:
                if not self._stays_open:
                    super().close()
            if self._is_writable:
                self._thread.run(self._file.close())
        finally:
            _unclosed.forget(self)

    def _check(self, is_supported: bool) -> None:
        if self.closed:
            raise ValueError("the file is closed")
        if not is_supported:
            raise io.UnsupportedOperation(f"not possible on a file in mode {self.mode!r}")

    def _sync(self) -> None:
        self._check(True)
        self._writes.flush()

    def _settled_position(self) -> int:
        self._sync()
        return self.tell()

    def _change(self, work: Coroutine[Any, Any, T]) -> T:
        with contextlib.ExitStack() as unless_run:
            unless_run.callback(work.close)
            self._check(self._is_writable)
            self._sync()
            unless_run.pop_all()
        self._reads.forget()
        self._writes.forget_end()
        try:
            return self._thread.run(work)
        except OSError:
            self._writes.note_raised()
            raise

    def _take(self, limit: int, hint: int, until: bytes = b"") -> bytes:
        """Up to `limit` bytes from one block. If that must be read, it is at least `hint` long."""
        self._check(self._is_readable)
        offset = self._settled_position() if self._position is None else self._position
        if limit and not self._reads.holds(offset):
            self._sync()
            self._reads.fetch(offset, hint)
        part = self._reads.take(offset, limit, until)
        self._position = offset + len(part)
        return part


class Draft(File):
    """A file that nobody sees until it is published. A `with` block publishes it unless the block fails.
    One that is left undecided is discarded."""

    def __init__(
        self, thread: IoThread, draft: AsyncDraft, client: object, mode: str = "wb+"
    ) -> None:
        super().__init__(thread, draft, mode, client)
        self._draft = draft
        self._is_decided = False

    def publish(self, *, replace: bool = True) -> None:
        """Closes it, and names it in one step. A file that it replaces goes to the trash."""
        self._is_decided = True
        self._finish()
        self._thread.run(self._draft.publish(replace=replace))

    def discard(self) -> None:
        self._is_decided = True
        self._writes.drop_unsent()
        with contextlib.suppress(OSError):
            self._finish()
        self._thread.run(self._draft.discard())

    def __exit__(self, _kind: object, error: object, *_: object) -> None:
        if is_failure(error):
            was_decided = self._is_decided
            self.discard()
            if not was_decided:
                report_discard(error, self.name)
        elif not self._is_decided:
            self.publish()

    def _close_for_owner(self) -> None:
        self.discard()
