"""A connection to a cluster, for code that is not async."""

import re
from collections.abc import Iterator
from typing import Self

from gfs._async_client import connect
from gfs._config import Config
from gfs._file import Draft, File, iterate
from gfs._metadata import Data, Entry, Metadata, Path, Usage
from gfs._thread import io_thread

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
        self._thread.run(self._client.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self, path: Path, mode: str = "rb") -> File:
        """The modes are the binary ones of the built-in `open`. Wrap the file in `io.TextIOWrapper` for text."""
        if not re.fullmatch(r"[rwxa](b\+?|\+b)", mode):
            raise ValueError(f"expected a binary mode such as rb, wb, xb, ab or rb+, not {mode!r}")
        opened = self._thread.run(
            self._client.open(path, create=mode[0] != "r", exclusive=mode[0] == "x")
        )
        if mode[0] == "w":
            self._thread.run(opened.truncate(0))
        return File(self._thread, opened, mode, self.record_bytes_max)

    def draft(self, path: Path, *, mode: int | None = None) -> Draft:
        return Draft(self._thread, self._thread.run(self._client.draft(path, mode=mode)))

    def put(self, path: Path, data: Data, *, replace: bool = True) -> None:
        self._thread.run(self._client.put(path, data, replace=replace))

    def get(self, path: Path) -> bytes:
        return self._thread.run(self._client.get(path))

    def stat(self, path: Path) -> Metadata:
        return self._thread.run(self._client.stat(path))

    def scandir(self, path: Path) -> Iterator[Entry]:
        return iterate(self._thread, self._client.scandir(path), _ENTRIES_AT_ONCE)

    def find(self, glob: str) -> Iterator[Entry]:
        return iterate(self._thread, self._client.find(glob), _ENTRIES_AT_ONCE)

    def usage(self, path: Path) -> Usage:
        return self._thread.run(self._client.usage(path))

    def mkdir(self, path: Path, *, parents: bool = False) -> None:
        self._thread.run(self._client.mkdir(path, parents=parents))

    def rename(self, source: Path, target: Path, *, replace: bool = True) -> None:
        self._thread.run(self._client.rename(source, target, replace=replace))

    def remove(self, path: Path, *, recursive: bool = False, purge: bool = False) -> None:
        self._thread.run(self._client.remove(path, recursive=recursive, purge=purge))

    def undelete(self, path: Path, to: Path = "") -> None:
        self._thread.run(self._client.undelete(path, to))

    def snapshot(self, source: Path, target: Path) -> None:
        self._thread.run(self._client.snapshot(source, target))

    def set_goal(self, path: Path, goal: int) -> None:
        self._thread.run(self._client.set_goal(path, goal))

    def chmod(self, path: Path, mode: int) -> None:
        self._thread.run(self._client.chmod(path, mode))

    def chown(self, path: Path, owner: int | None = None, group: int | None = None) -> None:
        self._thread.run(self._client.chown(path, owner, group))
