"""Files that were written and not closed. They are closed with their client, or when Python exits."""

import atexit
import gc
import io
import os
import sys
import threading
import weakref
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from gfs._thread import IoThread, stop_io_thread


class Unclosed(Protocol):
    def close_for_owner(self) -> None: ...


# Each file's client is held here, so that the collector cannot free it along with the file.
_files: dict[int, tuple[weakref.ref[Unclosed], object]] = {}
# The files that are being closed on threads of their own.
_closing: set[threading.Event] = set()
_has_lost_writes = False


def remember(file: Unclosed, client: object) -> None:
    _files[id(file)] = weakref.ref(file), client


def forget(file: Unclosed) -> None:
    _files.pop(id(file), None)


def report(error: Exception) -> None:
    """For a failure that has no caller to go to. The program will exit with status 120."""
    global _has_lost_writes
    _has_lost_writes = True
    print(f"gfs: a file that was left open has lost writes: {error}", file=sys.stderr)


def close_elsewhere(thread: IoThread, close: Callable[[], None]) -> None:
    """For a finalizer that runs on the package's thread, which cannot wait for itself. It begins after
    the collection, when the file's wrappers have had their turn."""

    def run() -> None:
        try:
            close()
        finally:
            _closing.discard(done)
            done.set()

    _closing.add(done := threading.Event())
    thread.post(threading.Thread(target=run, name="gfs close", daemon=True).start)


def close_all(client: object = None) -> list[Exception]:
    """Those of one client, or of all. Returns what went wrong."""
    for done in list(_closing):
        done.wait()
    found = [it() for it, owner in list(_files.values()) if client in (None, owner)]
    files, failures = [it for it in found if it is not None], []
    for close in [*(it.close for it in _wrappers(files)), *(it.close_for_owner for it in files)]:
        try:
            close()
        except Exception as error:
            failures.append(error)
    return failures


def _wrappers(files: list[Unclosed]) -> list[Any]:
    """The text wrappers, compressors and archives around these files, the outermost first. They hold
    bytes of their own, which a local file would get from their finalizers."""
    found: dict[int, Any] = {id(it): it for it in files}
    layer: list[Any] = list(files)
    while layer:
        layer = [it for it in _holders(layer) if id(it) not in found]
        found.update((id(it), it) for it in layer)
    return list(found.values())[len(files) :][::-1]


def _holders(held: list[Any]) -> Iterator[Any]:
    direct = gc.get_referrers(*held)
    attributes = [it for it in direct if type(it) is dict]
    for holder in [*direct, *(gc.get_referrers(*attributes) if attributes else [])]:
        if issubclass(type(holder), io.IOBase | zipfile.ZipFile):
            yield holder


class _FailingStream:
    """Python exits with status 120 if it cannot flush a standard stream. Nothing else sets the status
    this late without skipping the finalizers of local files."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def flush(self) -> None:
        self._stream.flush()
        raise OSError("a gfs file could not be closed")


class _AfterExitHandlers:
    """`atexit` lets go of it when all handlers have run, and threads still run then. A handler of our own
    would come before those that were registered before this import, which may still write."""

    def __del__(self) -> None:
        for error in close_all():
            report(error)
        stop_io_thread()
        if _has_lost_writes:
            sys.stderr = _FailingStream(sys.stderr)


def _leave_to_parent() -> None:
    global _has_lost_writes
    _has_lost_writes = False
    _files.clear()
    _closing.clear()


atexit.register(id, _AfterExitHandlers())
os.register_at_fork(after_in_child=_leave_to_parent)
