"""The cluster as an fsspec file system: `gfs:///path`, or `gfs://host:port/path` to name the masters."""

import contextlib
import errno
import os
import posixpath
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.compression import compr
from fsspec.core import get_compression
from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import isfilelike, stringify_path

from gfs import _copies, _trees
from gfs._client import Client
from gfs._config import Config
from gfs._fsspec_files import Compressor, Reader, Writer
from gfs._metadata import Data, Metadata
from gfs._trees import Info

__all__ = ["GfsFileSystem"]

# What follows `gfs://` is the masters if it ends in a port, and otherwise a directory.
_URL = re.compile(r"gfs://(?:([^/]*:\d+)(?=/|$))?(.*)", re.DOTALL)


def _describe(path: str, metadata: Metadata) -> Info:
    return {
        "name": path,
        "type": "directory" if metadata.is_dir else "file" if metadata.is_file else "other",
        "size": metadata.size,
        "islink": metadata.is_symlink,
        "ino": metadata.id,
        "mode": metadata.mode,
        "uid": metadata.owner,
        "gid": metadata.group,
        "created": metadata.created_ns / 10**9,
        "mtime": metadata.modified_ns / 10**9,
        # A float cannot tell close times apart, and `checksum` and the caches go by these entries.
        "mtime_ns": metadata.modified_ns,
        "ctime_ns": metadata.changed_ns,
    }


def _date(ns: int) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(microseconds=ns // 1000)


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

    def info(self, path: str, **_: Any) -> Info:
        """It follows a link, and then also has `islink` and `destination`."""
        path = self._strip_protocol(path)
        try:
            if not (own := self.client.stat(path, follow_symlinks=False)).is_symlink:
                return _describe(path, own)
            link = {"islink": True, "destination": self.client.readlink(path)}
            return _describe(path, self.client.stat(path)) | link
        except NotADirectoryError as error:
            raise FileNotFoundError(errno.ENOENT, error.strerror, path) from None

    def _look_up(self, path: str, follow: bool = True) -> Metadata | None:
        """fsspec's own tests of a path take any failure for absence, even an outage."""
        path = self._strip_protocol(path)
        try:
            return None if "\0" in path else self.client.stat(path, follow_symlinks=follow)
        except OSError as error:
            _trees.skip_missing(error)
            return None

    def exists(self, path: str, **_: Any) -> bool:
        return self._look_up(path) is not None

    def lexists(self, path: str, **_: Any) -> bool:
        return self._look_up(path, follow=False) is not None

    def isdir(self, path: str) -> bool:
        return (found := self._look_up(path)) is not None and found.is_dir

    def isfile(self, path: str) -> bool:
        return (found := self._look_up(path)) is not None and found.is_file

    def islink(self, path: str) -> bool:
        return (found := self._look_up(path, follow=False)) is not None and found.is_symlink

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        try:
            entries = {
                f"{path.rstrip('/')}/{it.name}": it.metadata for it in self.client.scandir(path)
            }
        except NotADirectoryError:
            info = self.info(path)
            return [info if detail else path]
        if not detail:
            return list(entries)
        described = []
        for name, metadata in entries.items():
            with contextlib.suppress(FileNotFoundError):
                described.append(self._describe_entry(name, metadata))
        return described

    def _describe_entry(self, path: str, metadata: Metadata) -> Info:
        if metadata.is_symlink:
            # As on a local disk, it has the type "other" and the size of what it leads to.
            link = {"size": 0, "destination": self.client.readlink(path)}
            with contextlib.suppress(PermissionError):
                link["size"] = target.size if (target := self._look_up(path)) else 0
            return _describe(path, metadata) | link
        # Readers split a file by its size, so a lower bound would lose records.
        return _describe(path, metadata) if metadata.size_is_exact else self.info(path)

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        detail: bool = False,
        **_: Any,
    ) -> Iterator[Any]:
        """By default it skips what is gone or forbidden, and fails in an outage."""

        def handle(error: OSError) -> None:
            if on_error == "raise":
                raise error
            if on_error != "omit":
                (on_error or _trees.skip_missing_or_closed)(error)

        top = self._strip_protocol(path)
        for here, directories, others in _trees.walk(self, top, maxdepth, handle, topdown=topdown):
            if detail:
                yield here, directories, others
                continue
            yield here, (kept := list(directories)), list(others)
            for name in directories.keys() - kept:
                del directories[name]

    def find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        follow_links: bool | None = None,
        **_: Any,
    ) -> Any:
        """By default it follows links only if it is to describe directories too. That is how pyarrow lists
        a data set, and on a local disk pyarrow follows them."""
        follow = withdirs and detail if follow_links is None else follow_links
        found = _trees.find(self, self._strip_protocol(path), maxdepth, withdirs, follow)
        return found if detail else list(found)

    def glob(self, path: str, maxdepth: int | None = None, **options: Any) -> Any:
        return super().glob(path, maxdepth, **{"follow_links": False, **options})

    def expand_path(
        self,
        path: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        assume_literal: bool = False,
        **_: Any,
    ) -> list[str]:
        """A path that exists is a name, whatever characters it has. Any other may be a pattern."""
        return _trees.expand(self, path, recursive, maxdepth, are_names=assume_literal)

    def created(self, path: str) -> datetime:
        return _date(self.client.stat(self._strip_protocol(path)).created_ns)

    def modified(self, path: str) -> datetime:
        return _date(self.info(path)["mtime_ns"])

    def touch(self, path: str, truncate: bool = True, **options: Any) -> None:
        if truncate:
            self.pipe_file(path, b"", **options)
            return
        # A path such as `new/../old` leads to something that exists only once its parents are made.
        if not self.exists(path):
            try:
                self.client.open(self._strip_protocol(path), "ab", parents=True).close()
            except IsADirectoryError:
                self.makedirs(self._parent(path), exist_ok=True)
        self.client.utime(self._strip_protocol(path))

    def chmod(self, path: str, mode: int) -> None:
        self.client.chmod(self._strip_protocol(path), stat.S_IMODE(mode))

    def symlink(self, source: str, path: str) -> None:
        self.client.symlink(self._strip_protocol(source), self._strip_protocol(path))

    def mkdir(self, path: str, create_parents: bool = True, mode: int = 0o777, **_: Any) -> None:
        if create_parents and not self.lexists(self._parent(path)):
            self.client.mkdir(self._parent(path), parents=True)
        self.client.mkdir(self._strip_protocol(path), mode=mode)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if exist_ok:
            self.client.mkdir(self._strip_protocol(path), parents=True)
        else:
            self.mkdir(path)

    def rmdir(self, path: str) -> None:
        if (found := self._look_up(path, follow=False)) and not found.is_dir:
            raise NotADirectoryError(errno.ENOTDIR, "not a directory", path)
        self.client.remove(self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        self.client.remove(self._strip_protocol(path))

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """A whole tree goes to the trash in one step, as one entry. A link goes, and not what it leads to."""
        tops = self.expand_path(path, maxdepth=maxdepth)
        if recursive and maxdepth is not None:
            linked = tuple(f"{it}/" for it in tops if self.islink(it))
            below = (
                it for it in self.expand_path(path, True, maxdepth) if not it.startswith(linked)
            )
            tops, recursive = sorted({*tops, *below}), False
        for each in reversed(tops):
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
            self.client.rename(source, target, parents=True)

    def _moves(self, path1: Any, path2: Any) -> list[tuple[str, str]]:
        if isinstance(path2, list):
            return list(zip(self._strip_protocol(path1), self._strip_protocol(path2), strict=True))
        target = self._strip_protocol(path2)
        if isinstance(path1, list) or not self.lexists(path1):
            sources = self.expand_path(path1)
        elif str(path1).endswith("/") and not self._can_rename_whole(path1, target):
            sources = self.ls(path1, detail=False)
        elif (str(path2).endswith("/") and not str(path1).endswith("/")) or self.isdir(target):
            sources = [self._strip_protocol(path1)]
        else:
            return [(self._strip_protocol(path1), target)]
        # What is inside a directory goes with it.
        tops = set(sources)
        tops -= {
            it for it in tops if any(str(above) in tops for above in PurePosixPath(it).parents)
        }
        moves = [
            (it, posixpath.join(target, posixpath.basename(it))) for it in sorted(tops - {target})
        ]
        _trees.refuse_collisions(moves)
        return moves

    def _can_rename_whole(self, directory: Any, target: str) -> bool:
        """Moving what is in a directory to a new one would lose the directory's owner and mode."""
        source = self._strip_protocol(directory)
        is_inside = PurePosixPath(target).is_relative_to(source)
        return self.isdir(source) and not is_inside and not self.lexists(target)

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        pairs = _trees.pair_up((self, self), path1, path2, recursive, maxdepth)
        super().copy(*pairs, recursive=recursive, on_error=on_error, **options)

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        pairs = _trees.pair_up((self, LocalFileSystem()), rpath, lpath, recursive, maxdepth)
        super().get(*pairs, callback=callback, **options)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        pairs = _trees.pair_up((LocalFileSystem(), self), lpath, rpath, recursive, maxdepth)
        super().put(*pairs, callback=callback, **options)

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Any = DEFAULT_CALLBACK,
        outfile: Any = None,
        **_: Any,
    ) -> None:
        if outfile is None:
            outfile = lpath if isfilelike(lpath) else LocalFileSystem._strip_protocol(lpath)
        _copies.download(self.client, self._strip_protocol(rpath), outfile, callback)

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        create = partial(self.open, rpath, "xb" if mode == "create" else "wb", **options)
        _copies.upload(self.client, lpath, self._strip_protocol(rpath), create, callback)

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        """By a snapshot, which copies no data, if the file is the caller's own. A file that is replaced
        passes on its owner, group and mode, and a new one has the source's mode less the umask."""
        source, target = self._strip_protocol(path1), self._strip_protocol(path2)
        _copies.duplicate(self.client, source, target, self._look_up)

    def pipe_file(self, path: str, value: Data, mode: str = "overwrite", **options: Any) -> None:
        if self._intrans:
            with self.open(path, "xb" if mode == "create" else "wb", **options) as file:
                file.write(value)
        else:
            self.client.put(
                self._strip_protocol(path), value, replace=mode != "create", parents=True
            )

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: Any = None,
        compression: str | None = None,
        **options: Any,
    ) -> Any:
        codec = get_compression(self._strip_protocol(path), compression)
        if codec is None or "b" not in mode or "r" in mode:
            return super().open(path, mode, block_size, cache_options, codec, **options)
        file = super().open(path, mode, block_size, cache_options, **options)
        with contextlib.ExitStack() as on_failure:
            on_failure.push(file)
            compressor = Compressor(compr[codec](file, mode=mode[0]), file)
            on_failure.pop_all()
        return compressor

    def _open(
        self,
        path: str,
        mode: str = "rb",
        autocommit: bool = True,
        new_mode: int = 0o666,
        **options: Any,
    ) -> Any:
        if mode == "rb":
            return Reader(self, path, autocommit=autocommit, **options)
        if mode == "xb" and self.lexists(path):
            raise FileExistsError(errno.EEXIST, "already exists", path)
        if mode in ("wb", "xb"):
            kind = partial(Writer, fs=self, mode=mode, autocommit=autocommit)
            return self.client._draft_as(kind, path, new_mode=new_mode, parents=True)
        if not autocommit:
            raise ValueError(f"a transaction cannot hold a file in mode {mode!r}")
        return self.client.open(path, mode, parents=True)
