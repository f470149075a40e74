"""What a blocking file has been given to write. One batch is under way while the next gathers."""

import asyncio
import concurrent.futures
import errno
import threading
from collections.abc import Coroutine
from typing import Any

from gfs._async_file import AsyncFile
from gfs._thread import IoThread

_BATCH_BYTES = 8 << 20
_BATCH_RECORDS = 4096


class WriteBehind:
    """A failure stays, and is raised again by every later flush."""

    def __init__(self, thread: IoThread, file: AsyncFile, appends: bool) -> None:
        self._appends = appends
        self._thread = thread
        self._file = file
        # A closing client or an exit flushes from a thread other than the writer's.
        self._lock = threading.RLock()
        self._unsent: list[Any] = []
        self._unsent_bytes = 0
        # The offset of what is unsent, unless it is appended.
        self._start = 0
        self._sending: concurrent.futures.Future[int] | None = None
        self._has_raised = False
        # Where the last batch ended.
        self._end: int | None = None

    @property
    def has_raised(self) -> bool:
        return self._has_raised

    def note_raised(self) -> None:
        """For a change that was not buffered. An error that left the file usable does not count."""
        self._has_raised |= self._file.has_failed

    def write(self, offset: int, data: bytes) -> None:
        with self._lock:
            if offset != self._start + self._unsent_bytes:
                if 0 <= offset - self._start <= self._unsent_bytes - len(data):
                    return self._overwrite(offset - self._start, data)
                self._send()
                self._start = offset
            self._unsent.append(data)
            self._unsent_bytes += len(data)
            if self._unsent_bytes >= _BATCH_BYTES:
                self._send()

    def append(self, data: bytes) -> None:
        with self._lock:
            self._unsent.append(data)
            self._unsent_bytes += len(data)
            if self._unsent_bytes >= _BATCH_BYTES or len(self._unsent) >= _BATCH_RECORDS:
                self._send()

    def end_of_file(self) -> int:
        """Where the appends will end, unless others append too."""
        with self._lock:
            self._await_sent()
            if self._end is None:
                self._end = self._thread.run(self._file.stat()).size
            return self._end + self._unsent_bytes

    def forget_end(self) -> None:
        self._end = None

    def flush(self) -> None:
        with self._lock:
            self._send()
            self._await_sent()

    def drop_unsent(self) -> None:
        with self._lock:
            self._unsent, self._unsent_bytes = [], 0

    def _overwrite(self, inside: int, data: bytes) -> None:
        """Writers of archives go back to each header, which must not cost a round trip."""
        first, *rest = self._unsent
        joined = first if isinstance(first, bytearray) else bytearray(first)
        joined += b"".join(rest)
        self._unsent = [joined]
        joined[inside : inside + len(data)] = data

    def _send(self) -> None:
        if self._unsent:
            self._await_sent()
            work: Coroutine[Any, Any, int] = (
                self._append_all(self._unsent)
                if self._appends
                else self._write_all(self._start, b"".join(self._unsent))
            )
            # An interrupt from here on leaves it open whether the batch went out, so the file fails.
            failed: concurrent.futures.Future[int] = concurrent.futures.Future()
            failed.set_exception(OSError(errno.EINTR, "a write was interrupted", self._file.path))
            self._sending = failed
            self._start += self._unsent_bytes
            self._unsent, self._unsent_bytes = [], 0
            self._sending = self._thread.start(work)

    def _await_sent(self) -> None:
        if self._sending:
            try:
                self._end = self._thread.wait(self._sending)
            except OSError:
                self._has_raised = True
                raise
            self._sending = None

    async def _write_all(self, offset: int, data: bytes) -> int:
        await self._file.write_at(offset, data)
        return offset + len(data)

    async def _append_all(self, writes: list[bytes]) -> int:
        limit = self._file.record_bytes_max
        outcomes = [
            self._file.append(it) if len(it) <= limit else self._append_in_parts(it)
            for it in writes
        ]
        last: int = (await asyncio.gather(*outcomes))[-1]
        return last + len(writes[-1])

    def _append_in_parts(self, data: bytes) -> Coroutine[Any, Any, int]:
        """Queues what is too long for one record, cut at the ends of lines if it consists of lines.
        The result is the offset that it has if nothing came between."""
        limit, has_lines = self._file.record_bytes_max, data.endswith(b"\n")
        parts: list[tuple[int, asyncio.Future[int]]] = []
        start = 0
        while start < len(data):
            end = (has_lines and data.rfind(b"\n", start, start + limit) + 1) or start + limit
            parts.append((start, self._file.append(data[start:end])))
            start = end

        async def landed() -> int:
            offsets = await asyncio.gather(*(outcome for _, outcome in parts))
            shifts = [offset - at for (at, _), offset in zip(parts, offsets, strict=True)]
            for (at, _), before, after in zip(parts[1:], shifts, shifts[1:], strict=False):
                if before != after and not (has_lines and data[at - 1 : at] == b"\n"):
                    why = f"another's record landed inside a write of more than {limit} bytes"
                    raise OSError(errno.EFBIG, why, self._file.path)
            return shifts[-1]

        return landed()
