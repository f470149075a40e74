"""The cluster as an fsspec file system: `gfs:///path`, or `gfs://host:port/path` to name the masters."""

import contextlib
import errno
import os
import posixpath
import re
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.spec import AbstractBufferedFile
from fsspec.utils import stringify_path

from gfs._client import Client
from gfs._config import Config
from gfs._metadata import Data, Metadata

__all__ = ["GfsFileSystem"]

# What follows `gfs://` is the masters if it ends in a port, and otherwise a directory.
_URL = re.compile(r"gfs://(?:([^/]*:\d+)(?=/|$))?(.*)", re.DOTALL)


def _describe(path: str, metadata: Metadata) -> dict[str, Any]:
    return {
        "name": path,
        "type": "directory" if metadata.is_dir else "file" if metadata.is_file else "other",
        "size": metadata.size,
        "ino": metadata.id,
        "mode": metadata.mode,
        "uid": metadata.owner,
        "gid": metadata.group,
        "created": metadata.created_ns / 1e9,
        "mtime": metadata.modified_ns / 1e9,
    }


class GfsFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """What is not given comes from the environment. Writing a file makes its missing directories."""

    protocol = "gfs"
    root_marker = "/"

    def __init__(
        self,
        masters: str | Sequence[str] | None = None,
        config: str | os.PathLike[str] | None = None,
        credential: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        found = Config.from_file(config) if config else Config.from_env()
        self._config = replace(
            found, masters=masters or found.masters, credential=credential or found.credential
        )
        self._clients: dict[int, Client] = {}
        # fsspec calls this on the class, and every method calls it on the instance.
        self.__dict__["_strip_protocol"] = self._own_path

    def _own_path(self, path: Any) -> Any:
        for each in path if isinstance(path, list) else [path]:
            named = self._get_kwargs_from_urls(stringify_path(each)).get("masters")
            if named and set(named.split(",")).isdisjoint(self._config.masters):
                raise ValueError(f"{each} names other masters than this file system's")
        return type(self)._strip_protocol(path)

    @property
    def client(self) -> Client:
        """For what fsspec has no call for, such as snapshots. Each process has its own."""
        return self._clients.get(os.getpid()) or self._clients.setdefault(
            os.getpid(), Client(self._config)
        )

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        path = stringify_path(path)
        found = _URL.fullmatch(path)
        return "/" + (found[2] if found else path).strip("/")

    @staticmethod
    def _get_kwargs_from_urls(path: str) -> dict[str, Any]:
        found = _URL.fullmatch(path)
        return {"masters": found[1]} if found and found[1] else {}

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        try:
            return _describe(path, self.client.stat(path))
        except NotADirectoryError as error:
            raise FileNotFoundError(errno.ENOENT, error.strerror, path) from None

    def _kind(self, path: str) -> str | None:
        """fsspec's own tests of a path take any failure for absence, even an outage."""
        try:
            return str(self.info(path)["type"])
        except FileNotFoundError:
            return None

    def exists(self, path: str, **_: Any) -> bool:
        return self._kind(path) is not None

    def isdir(self, path: str) -> bool:
        return self._kind(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        try:
            entries = {
                f"{path.rstrip('/')}/{it.name}": it.metadata for it in self.client.scandir(path)
            }
        except NotADirectoryError:
            entries = {path: self.client.stat(self.info(path)["name"])}
        if not detail:
            return list(entries)
        # Readers split a file by its size, so a lower bound would lose records.
        described = []
        for name, metadata in entries.items():
            with contextlib.suppress(FileNotFoundError):
                described.append(
                    _describe(name, metadata) if metadata.size_is_exact else self.info(name)
                )
        return described

    def walk(self, path: str, *arguments: Any, on_error: Any = None, **options: Any) -> Any:
        """By default it skips what is gone or forbidden, and fails in an outage."""

        def unless_closed(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError | PermissionError):
                raise error

        return super().walk(path, *arguments, on_error=on_error or unless_closed, **options)

    def created(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["created"], UTC)

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        if create_parents:
            self.client.mkdir(self._parent(path), parents=True)
        self.client.mkdir(self._strip_protocol(path))

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if exist_ok:
            self.client.mkdir(self._strip_protocol(path), parents=True)
        else:
            self.mkdir(path)

    def rmdir(self, path: str) -> None:
        if self.isfile(path):
            raise NotADirectoryError(errno.ENOTDIR, "not a directory", path)
        self.client.remove(self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        self.client.remove(self._strip_protocol(path))

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """A whole tree goes to the trash in one step, as one entry."""
        if maxdepth is not None:
            super().rm(path, recursive, maxdepth)
            return
        for each in reversed(self.expand_path(path)):
            self.client.remove(each, recursive=recursive)

    def mv(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        """Each file or tree moves in one step. `a/` stands for what is in `a`, and a directory at `path2`
        takes in what is moved."""
        if maxdepth is not None:
            raise ValueError("a tree moves whole, so there can be no maxdepth")
        for source, target in self._moves(path1, path2):
            self._make_parents(target)
            self.client.rename(source, target)

    def _moves(self, path1: Any, path2: Any) -> list[tuple[str, str]]:
        if isinstance(path2, list):
            return list(zip(self._strip_protocol(path1), self._strip_protocol(path2), strict=True))
        target = self._strip_protocol(path2)
        if isinstance(path1, list) or not self.exists(path1):
            sources = self.expand_path(path1)
        elif str(path1).endswith("/"):
            sources = self.ls(path1, detail=False)
        elif str(path2).endswith("/") or self.isdir(target):
            sources = [self._strip_protocol(path1)]
        else:
            return [(self._strip_protocol(path1), target)]
        # What is inside a directory goes with it.
        tops = set(sources)
        tops -= {
            it for it in tops if any(str(above) in tops for above in PurePosixPath(it).parents)
        }
        return [
            (it, posixpath.join(target, posixpath.basename(it))) for it in sorted(tops - {target})
        ]

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        """By a snapshot, which copies no data, if the file is the caller's own. A file that is replaced
        passes on its owner, group and mode, and a new one has the source's mode."""
        source, target = self._strip_protocol(path1), self._strip_protocol(path2)
        original = self.info(source)
        if original["type"] == "directory":
            self.makedirs(target, exist_ok=True)
            return
        self._make_parents(target)
        replaced = self.info(target) if self.isfile(target) else None
        try:
            self._share(source, target, replaced)
        except PermissionError:
            mode = None if replaced else original["mode"] & 0o777
            with self.client.open(source) as old, self.client.draft(target, mode=mode) as new:
                shutil.copyfileobj(old, new, 8 << 20)

    def _share(self, source: str, target: str, replaced: dict[str, Any] | None) -> None:
        passing = posixpath.join(self._parent(target), f".gfs-copy-{secrets.token_hex(8)}")
        self.client.snapshot(source, passing)
        try:
            if replaced:
                self.client.chmod(passing, replaced["mode"])
                self.client.chown(passing, replaced["uid"], replaced["gid"])
            self.client.rename(passing, target)
        except OSError:
            with contextlib.suppress(OSError):
                self.client.remove(passing, purge=True)
            raise

    def pipe_file(self, path: str, value: Data, mode: str = "overwrite", **options: Any) -> None:
        if self._intrans:
            super().pipe_file(path, value, mode, **options)
            return
        self._make_parents(path)
        self.client.put(self._strip_protocol(path), value, replace=mode != "create")

    def _make_parents(self, path: str) -> None:
        if not self.isdir(self._parent(path)):
            self.client.mkdir(self._parent(path), parents=True)

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **options: Any) -> Any:
        if mode[0] != "r":
            self._make_parents(path)
        if mode in ("rb", "wb", "xb"):
            return _File(self, path, mode, autocommit=autocommit, **options)
        if not autocommit:
            raise ValueError(f"a transaction cannot hold a file in mode {mode!r}")
        return self.client.open(path, mode)


class _File(AbstractBufferedFile):  # type: ignore[misc]
    """A reader keeps to the file that it opened. A writer's file gets its name when it is closed."""

    def __init__(self, fs: GfsFileSystem, path: str, mode: str, **options: Any) -> None:
        self.closed = True
        if mode == "rb":
            self._source = fs.client.open(path)
            options["size"] = options.get("size") or self._source.size()
            # The file has its own read-ahead.
            options["block_size"] = options.get("block_size") or 256 << 10
        elif mode == "xb" and fs.exists(path):
            raise FileExistsError(errno.EEXIST, "already exists", path)
        else:
            self._draft = fs.client.draft(path)
        super().__init__(fs, path, mode, **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        self._source.seek(start)
        return self._source.read(max(0, end - start))

    def _upload_chunk(self, final: bool = False) -> bool:
        self._draft.write(self.buffer.getvalue())
        if final and self.autocommit:
            self.commit()
        return True

    def commit(self) -> None:
        self._draft.publish(replace=self.mode != "xb")

    def discard(self) -> None:
        self._draft.discard()

    def __exit__(self, failure: object, *_: object) -> None:
        """Half a file must not replace a whole one. A wrapper only calls `close`, which publishes."""
        if failure and self.mode != "rb" and not self.closed:
            self.closed = True
            self.discard()
        self.close()
