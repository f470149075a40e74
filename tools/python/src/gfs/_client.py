"""A connection to a cluster, for code that is not async."""

import os
import re
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

from gfs import _unclosed
from gfs._async_client import connect
from gfs._config import Config
from gfs._file import Draft, File, iterate
from gfs._metadata import Data, Entry, Metadata, Path, Usage
from gfs._thread import io_thread

T = TypeVar("T")

_ENTRIES_AT_ONCE = 1000


class Client:
    """Any threads may share it. `gfs.aio.AsyncClient` describes the calls, which are the same."""

    def __init__(self, config: Config | None = None) -> None:
        self._thread = io_thread()
        self._client = self._thread.run(connect(config))

    @property
    def record_bytes_max(self) -> int:
        return self._client.record_bytes_max

    def close(self) -> None:
        """It first closes the files that are still open for writing, and fails if one of them does."""
        failures = [] if self._thread.is_current else _unclosed.close_all(self)
        self._thread.run(self._client.close())
        for other in failures[1:]:
            failures[0].add_note(f"Closing another file failed too: {other}")
        if failures:
            raise failures[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self, path: Path, mode: str = "rb", *, parents: bool = False) -> File:
        """The modes are the binary ones of the built-in `open`. Wrap the file in `io.TextIOWrapper` for text."""
        if not re.fullmatch(r"[rwxa](b\+?|\+b)", mode):
            raise ValueError(f"expected a binary mode such as rb, wb, xb, ab or rb+, not {mode!r}")
        opened = self._thread.run(
            self._client.open(
                path, create=mode[0] != "r", exclusive=mode[0] == "x", parents=parents
            )
        )
        if mode[0] == "w":
            self._thread.run(opened.truncate(0))
        file = File(self._thread, opened, mode, self)
        if mode[0] == "a" and file.readable():
            file.seek(0, os.SEEK_END)
        return file

    def draft(
        self, path: Path, *, mode: int | None = None, new_mode: int = 0o666, parents: bool = False
    ) -> Draft:
        return self._draft_as(Draft, path, mode=mode, new_mode=new_mode, parents=parents)

    def _draft_as(self, kind: Callable[..., T], path: Path, **options: Any) -> T:
        return kind(self._thread, self._thread.run(self._client.draft(path, **options)), self)

    def put(self, path: Path, data: Data, *, replace: bool = True, parents: bool = False) -> None:
        self._thread.run(self._client.put(path, data, replace=replace, parents=parents))

    def get(self, path: Path) -> bytes:
        return self._thread.run(self._client.get(path))

    def stat(self, path: Path, *, follow_symlinks: bool = True) -> Metadata:
        return self._thread.run(self._client.stat(path, follow_symlinks=follow_symlinks))

    def readlink(self, path: Path) -> str:
        return self._thread.run(self._client.readlink(path))

    def realpath(self, path: Path) -> str:
        return self._thread.run(self._client.realpath(path))

    def scandir(self, path: Path) -> Iterator[Entry]:
        return iterate(self._thread, self._client.scandir(path), _ENTRIES_AT_ONCE)

    def find(self, glob: str) -> Iterator[Entry]:
        return iterate(self._thread, self._client.find(glob), _ENTRIES_AT_ONCE)

    def usage(self, path: Path) -> Usage:
        return self._thread.run(self._client.usage(path))

    def mkdir(self, path: Path, *, parents: bool = False, mode: int = 0o777) -> None:
        self._thread.run(self._client.mkdir(path, parents=parents, mode=mode))

    def symlink(self, target: Path, path: Path) -> None:
        self._thread.run(self._client.symlink(target, path))

    def rename(
        self, source: Path, target: Path, *, replace: bool = True, parents: bool = False
    ) -> None:
        self._thread.run(self._client.rename(source, target, replace=replace, parents=parents))

    def remove(self, path: Path, *, recursive: bool = False, purge: bool = False) -> None:
        self._thread.run(self._client.remove(path, recursive=recursive, purge=purge))

    def undelete(self, path: Path, to: Path = "") -> None:
        self._thread.run(self._client.undelete(path, to))

    def snapshot(self, source: Path, target: Path, *, parents: bool = False) -> None:
        self._thread.run(self._client.snapshot(source, target, parents=parents))

    def set_goal(self, path: Path, goal: int) -> None:
        self._thread.run(self._client.set_goal(path, goal))

    def chmod(self, path: Path, mode: int) -> None:
        self._thread.run(self._client.chmod(path, mode))

    def chown(self, path: Path, owner: int | None = None, group: int | None = None) -> None:
        self._thread.run(self._client.chown(path, owner, group))

    def utime(self, path: Path, *, ns: tuple[int, int] | None = None) -> None:
        self._thread.run(self._client.utime(path, ns=ns))
