"""The package's one thread. It carries all calls to masters, and all of the blocking clients' work.

pycapnp's connections must be made, used and freed on the one thread that runs its event loop.
"""

import asyncio
import concurrent.futures
import ctypes
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import capnp

from gfs._hosts import EventLoop

T = TypeVar("T")


class IoThread:
    def __init__(self) -> None:
        self._loop = EventLoop()
        self._stop = asyncio.Event()
        self._is_usable = True
        self._pid = os.getpid()
        # Holding them keeps the garbage collector from freeing a connection on another thread.
        self.closers: set[Callable[[], None]] = set()
        ready = threading.Event()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=[self._serve(ready)], name="gfs", daemon=True
        )
        self._thread.start()
        ready.wait()

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    @property
    def is_inherited(self) -> bool:
        """Whether this process is the child of a fork, and the thread is its parent's."""
        return self._pid != os.getpid()

    async def _serve(self, ready: threading.Event) -> None:
        async with capnp.kj_loop():
            ready.set()
            await self._stop.wait()
            for close in list(self.closers):
                close()
            # The calls that were under way end, and let go of their messages.
            await asyncio.sleep(0.01)

    def start(self, work: Coroutine[Any, Any, T]) -> concurrent.futures.Future[T]:
        if not self._is_usable:
            work.close()
            raise RuntimeError("this gfs client is from before a fork, or Python is exiting")
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """From any other thread."""
        if self.is_current:
            work.close()
            raise RuntimeError("a blocking gfs call cannot be made on gfs's own thread")
        future = self.start(work)
        try:
            return future.result()
        finally:
            future.cancel()

    def wait(self, future: concurrent.futures.Future[T]) -> T:
        """A finalizer can come here on any thread and at any time, and must not wait for ever."""
        if not future.done() and (not self._is_usable or self.is_current):
            raise RuntimeError("a gfs file was not closed in time, and its last writes may be lost")
        return future.result()

    async def visit(self, work: Coroutine[Any, Any, T]) -> T:
        """From any event loop."""
        if self.is_current:
            return await work
        return await asyncio.wrap_future(self.start(work))

    def post(self, call: Callable[[], None]) -> None:
        if self._is_usable:
            self._loop.call_soon_threadsafe(call)

    def stop(self) -> None:
        self.post(self._stop.set)
        self._is_usable = False
        self._thread.join(5)

    def abandon(self) -> None:
        """In the child of a fork, which has no such thread. Its connections must never be freed."""
        self._is_usable = False
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))


_lock = threading.Lock()
_current: IoThread | None = None


def io_thread() -> IoThread:
    global _current
    with _lock:
        _current = _current or IoThread()
        return _current


def stop_io_thread() -> None:
    if _current:
        _current.stop()


def _forget() -> None:
    global _lock, _current
    if _current:
        _current.abandon()
    _lock, _current = threading.Lock(), None


os.register_at_fork(after_in_child=_forget)
