"""An open file, for asyncio."""

import asyncio
import contextlib
import errno
import os
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import dataclass
from typing import Self

from gfs._cluster import Cluster
from gfs._errors import Refusal, about
from gfs._metadata import Data, Metadata
from gfs._mutating import Mutator
from gfs._reading import Reader, View, exact_metadata
from gfs._scan import Scan
from gfs._schema import FILE_BYTES_MAX, Struct
from gfs._unwinding import is_failure, report_discard

# Records that wait together travel as one, up to this size.
_BATCH_BYTES = 1 << 20
_FOLLOW_BYTES = 1 << 20
_POLL_SECONDS = (0.002, 0.2)


@dataclass
class _Change:
    # A record, or other work.
    work: bytes | Callable[[], Awaitable[None]]
    outcome: asyncio.Future[int]


def _check_range(offset: int, length: int) -> None:
    if offset < 0 or length < 0 or offset + length > FILE_BYTES_MAX:
        raise OSError(errno.EINVAL, "the range lies outside the largest file")


class AsyncFile:
    """It follows the file through renames and into the trash.

    Changes take effect in the order of their calls, and go on if the caller is cancelled. After one has
    failed, all later ones fail too, so that none lands after a gap. Open the file again to go on.
    """

    def __init__(self, cluster: Cluster, path: bytes, info: Struct, view: View | None) -> None:
        self._cluster = cluster
        self._path = path
        self._id: int = info["id"]
        self._reader = Reader(cluster, self._id, view)
        self._mutator = Mutator(cluster, info)
        self._queue: deque[_Change] = deque()
        self._worker: asyncio.Task[None] | None = None
        self._failure: str | None = None

    @property
    def path(self) -> str:
        """By which it was opened."""
        return os.fsdecode(self._path)

    @property
    def record_bytes_max(self) -> int:
        return self._cluster.record_bytes_max

    @property
    def has_failed(self) -> bool:
        """Whether a change has failed, so that all later ones will."""
        return self._failure is not None

    async def stat(self) -> Metadata:
        """As of now. It needs no right to read the file."""

        async def look_up() -> Struct:
            reply = await self._cluster.master.ask("stat", {"node": {"id": self._id}})
            info: Struct = reply["info"]
            return info

        with about(self._path):
            return await exact_metadata(self._cluster, look_up)

    async def size(self) -> int:
        """As of opening, the last refresh or this file's own last change, or later."""
        with about(self._path):
            return await self._reader.size()

    async def refresh(self) -> int:
        """Catches up with all that others have had acknowledged, and returns the size."""
        self._reader.forget()
        return await self.size()

    async def read_at(self, offset: int, length: int) -> bytes:
        """It is short only at the end of the file."""
        _check_range(offset, min(length, 0))
        with about(self._path):
            return b"".join(await self._reader.read(offset, length, {}))

    def scan(self, offset: int = 0, *, is_pinned: bool = False) -> Scan:
        """For reading in order to the end, with an error if the file is cut or rewritten meanwhile."""
        _check_range(offset, 0)
        return Scan(self._path, self._reader, offset, is_pinned)

    async def follow_bytes(self, offset: int = 0) -> AsyncGenerator[bytes, None]:
        """All bytes from `offset` on, for ever. It fails if it finds the file cut below what it has read."""
        start, pause = offset, _POLL_SECONDS[0]
        while True:
            if data := await self.read_at(offset, _FOLLOW_BYTES):
                offset, pause = offset + len(data), _POLL_SECONDS[0]
                yield data
            elif (size := await self.refresh()) < offset != start:
                raise OSError(
                    errno.ESTALE, f"cut to {size} bytes under a reader at {offset}", self.path
                )
            elif size <= offset:
                await asyncio.sleep(pause)
                pause = min(2 * pause, _POLL_SECONDS[1])

    def append(self, record: Data) -> asyncio.Future[int]:
        """Queues a record at once. It lands whole and exactly once, and the result is its offset when it is
        durable. Nothing bounds the queue, so await the results as you go."""
        record, limit = bytes(record), self._cluster.record_bytes_max
        if not 0 < len(record) <= limit:
            number = errno.EFBIG if record else errno.EINVAL
            raise OSError(
                number, f"a record has from 1 to {limit} bytes, not {len(record)}", self.path
            )
        return self._enqueue(record)

    async def write_at(self, offset: int, data: Data) -> None:
        """Returns when the bytes are durable. A write is not atomic."""
        view = memoryview(bytes(data))
        _check_range(offset, len(view))
        if view:
            await self._enqueue(lambda: self._mutator.write(offset, view))

    async def truncate(self, size: int) -> None:
        """Cuts the file, or extends it with zeros."""
        _check_range(0, size)
        await self._enqueue(lambda: self._mutator.truncate(size))

    async def close(self) -> None:
        """Waits for all changes, and fails if any has."""
        await self._enqueue(self._mutator.release)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _kind: object, error: object, *_: object) -> None:
        # The first error is the one to show.
        with contextlib.suppress(*([OSError] if error else [])):
            await self.close()

    def _enqueue(self, work: bytes | Callable[[], Awaitable[None]]) -> asyncio.Future[int]:
        change = _Change(work, asyncio.get_running_loop().create_future())
        self._queue.append(change)
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._work())
            self._cluster.workers.add(self._worker)
            self._worker.add_done_callback(self._cluster.workers.discard)
        return change.outcome

    def _next_batch(self) -> list[tuple[_Change, bytes]]:
        batch: list[tuple[_Change, bytes]] = []
        room = min(_BATCH_BYTES, self._cluster.record_bytes_max)
        while self._queue and isinstance(record := self._queue[0].work, bytes):
            room -= len(record)
            if batch and room < 0:
                break
            batch.append((self._queue.popleft(), record))
        return batch or [(self._queue.popleft(), b"")]

    async def _work(self) -> None:
        while self._queue:
            batch = self._next_batch()
            try:
                offset = await self._carry_out(batch[0][0], b"".join(record for _, record in batch))
            except asyncio.CancelledError:
                # Only a shutdown cancels this task. Nothing may land after the batch that is in doubt.
                self._failure = self._failure or "it was cancelled"
                for change in [*(it for it, _ in batch), *self._queue]:
                    change.outcome.cancel()
                self._queue.clear()
                raise
            except Exception as error:
                self._failure = self._failure or str(error) or repr(error)
                for change, _ in batch:
                    if not change.outcome.done():
                        change.outcome.set_exception(error)
            else:
                for change, record in batch:
                    if not change.outcome.done():
                        change.outcome.set_result(offset)
                    offset += len(record)

    async def _carry_out(self, first: _Change, records: bytes) -> int:
        if self._failure:
            why = (
                f"not tried, since an earlier change through this open file failed: {self._failure}"
            )
            raise OSError(errno.ECANCELED, why, self.path)
        try:
            with about(self._path):
                if isinstance(first.work, bytes):
                    return await self._mutator.append(records)
                await first.work()
                return 0
        finally:
            self._reader.forget()


class AsyncDraft(AsyncFile):
    """A file that nobody sees until it is published. A `with` block publishes it unless the block fails."""

    def __init__(self, cluster: Cluster, path: bytes, info: Struct, place: bytes) -> None:
        super().__init__(cluster, path, info, None)
        # Where the path led when the draft was made.
        self._place = place
        self._is_decided = False

    async def publish(self, *, replace: bool = True) -> None:
        """Names it in one step. A file that it replaces goes to the trash."""
        self._is_decided = True
        await self.close()
        with about(self._path):
            await self._cluster.master.change(
                "publish", {"file": self._id, "path": self._place, "replace": replace}
            )

    async def discard(self) -> None:
        """Gives it up. If that fails, the master does so after a day."""
        self._is_decided = True
        with contextlib.suppress(Refusal):
            await self._cluster.master.change("discard", {"file": self._id})

    async def __aexit__(self, _kind: object, error: object, *_: object) -> None:
        if is_failure(error):
            was_decided = self._is_decided
            await self.discard()
            if not was_decided:
                report_discard(error, self._path)
        elif not self._is_decided:
            await self.publish()
