"""A connection to a cluster, for asyncio."""

import asyncio
import contextlib
import errno
import os
import posixpath
import re
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import replace as replaced
from functools import partial
from typing import Self, TypeVar

from gfs._async_file import AsyncDraft, AsyncFile
from gfs._bulk import Pool
from gfs._cluster import Cluster
from gfs._config import Config, tls_context
from gfs._errors import Refusal, about
from gfs._master import Master
from gfs._metadata import Data, Entry, Metadata, Path, Usage, entry_of
from gfs._paths import Place, Resolver, ends_in_dots, is_plain
from gfs._reading import View, exact_metadata
from gfs._schema import FILE_BYTES_MAX, PATH_BYTES_MAX, Struct
from gfs._staging import Stager
from gfs._umask import umask

T = TypeVar("T")

_PAGE_ENTRIES = 1000
_TIME_NS_MAX = (1 << 63) - 1


async def connect(config: Config | None = None) -> "AsyncClient":
    """By default, to the cluster that the environment names. It fails at once if no master listens."""
    config = config or Config.from_env()
    tls = tls_context(config)
    master = Master(config, tls)
    with about(None):
        info = await master.log_in()
    timeout = info["peerTimeoutMs"] / 1000
    chunkservers = Pool(tls, timeout)
    stager = Stager(master, chunkservers, info, min(timeout, config.deadline / 3))
    cluster = Cluster(config, master, chunkservers, stager, info["chunkSize"], timeout)
    weakref.finalize(cluster, cluster.chunkservers.close_soon).atexit = False
    return AsyncClient(cluster)


def _bounded(name: str, value: int, limit: int) -> int:
    if not 0 <= value <= limit:
        raise OSError(errno.EINVAL, f"the {name} must be from 0 to {limit}, not {value}")
    return value


def _with_mode(mode: int) -> Struct:
    return {"hasMode": True, "mode": _bounded("mode", mode, 0o7777)}


def _less_umask(mode: int) -> Struct:
    """The master gives the umask's bits back in a directory that has a default ACL."""
    mask = umask()
    return {**_with_mode(mode & ~mask), "umasked": mode & mask}


def _refuse_dots(*paths: bytes) -> None:
    """`a/..` would otherwise stand for a directory that the caller has not named."""
    for path in filter(ends_in_dots, paths):
        raise OSError(errno.EINVAL, "the last name cannot be . or ..", os.fsdecode(path))


class AsyncClient:
    """Made by `connect`. Each call retries until the deadline, and each change takes effect once.

    Symbolic links are followed as by the functions of `os`. With `parents`, a call makes the directories
    that its target lacks, and removes them again if it fails.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._to_read = Resolver(cluster.master.ask)
        self._to_change = Resolver(cluster.master.ask_leader)
        self._last_put_replaced = False

    @property
    def record_bytes_max(self) -> int:
        """A quarter of a chunk, and at most 16 MiB."""
        return self._cluster.record_bytes_max

    async def close(self) -> None:
        """Waits for the changes that its files have been given. Each reports its own outcome."""
        try:
            while self._cluster.workers:
                await asyncio.wait(self._cluster.workers)
        finally:
            self._cluster.master.close()
            self._cluster.chunkservers.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def open(
        self, path: Path, *, create: bool = False, exclusive: bool = False, parents: bool = False
    ) -> AsyncFile:
        """`create` makes a file that is missing, and `exclusive` also refuses one that exists."""
        name = os.fsencode(path)
        if create or exclusive:
            fields = {"exclusive": exclusive, "attributes": _less_umask(0o666)}
            make = partial(self._change, "create", name, fields, follow=not exclusive)
            return AsyncFile(self._cluster, name, await self._within(name, parents, make), None)

        async def fetch(real: bytes) -> View:
            return await View.fetch(self._cluster, {"path": real}, 0, self._cluster.patience())

        with about(name):
            view = await self._to_read.call(fetch, name, follow=True)
        return AsyncFile(self._cluster, name, view.info, view)

    async def draft(
        self, path: Path, *, mode: int | None = None, new_mode: int = 0o666, parents: bool = False
    ) -> AsyncDraft:
        """Starts a file that is to be published at `path`, whole and in one step. By default it has the
        mode of the file that it will replace, or else `new_mode` less the umask."""
        name = os.fsencode(path)

        async def start() -> AsyncDraft:
            place = await self._place(name)
            usual = {} if place.info else _less_umask(new_mode)
            fields = {
                "path": place.path,
                "attributes": usual if mode is None else _with_mode(mode),
            }
            with about(name):
                info = await self._cluster.master.change("draft", fields)
            return AsyncDraft(self._cluster, name, info, place.path)

        return await self._within(name, parents, start)

    async def put(
        self, path: Path, data: Data, *, replace: bool = True, parents: bool = False
    ) -> None:
        """Stores a whole file in one step. One that it replaces goes to the trash."""
        name, data = os.fsencode(path), bytes(data)
        if await self._within(name, parents, partial(self._put_small, name, data, replace)):
            return
        # A draft would follow a link that leads nowhere.
        if not replace and await self._has_name(name):
            raise FileExistsError(errno.EEXIST, "already exists", os.fsdecode(name))
        async with await self.draft(name, parents=parents) as draft:
            await draft.write_at(0, data)
            await draft.publish(replace=replace)

    async def get(self, path: Path) -> bytes:
        """All of a file. It fails with `ESTALE` if the file is cut or rewritten meanwhile."""
        return await (await self.open(path)).scan(is_pinned=True).read(FILE_BYTES_MAX)

    async def stat(self, path: Path, *, follow_symlinks: bool = True) -> Metadata:
        """The size of a file that is being written comes from its replicas."""
        name = os.fsencode(path)

        async def look_up() -> Struct:
            if follow_symlinks:
                return (await self._to_read.resolve(name)).found()
            return await self._to_read.call(self._to_read.look_up, name)

        with about(name):
            return await exact_metadata(self._cluster, look_up)

    async def readlink(self, path: Path) -> str:
        with about(name := os.fsencode(path)):
            info = await self._to_read.call(self._to_read.look_up, name)
            if info["kind"] != "symlink":
                raise Refusal("invalid", "not a symbolic link", "never")
        return os.fsdecode(info["target"])

    async def realpath(self, path: Path) -> str:
        """With no link, `.` or `..`. One that would be too long for the master starts at an id."""
        with about(name := os.fsencode(path)):
            return os.fsdecode((await self._to_read.resolve(name)).path)

    async def scandir(self, path: Path) -> AsyncGenerator[Entry, None]:
        """A directory's entries in order of name, fetched a page at a time. Links show as links."""
        call: Struct = {"after": b"", "limit": _PAGE_ENTRIES}

        async def page_of(real: bytes) -> Struct:
            call["path"] = real
            return await self._cluster.master.ask("list", call)

        with about(name := os.fsencode(path)):
            page = await self._to_read.call(page_of, name, follow=True)
            while True:
                for entry in page.get("entries", []):
                    call["after"] = entry["name"]
                    yield entry_of(entry)
                if not page["more"]:
                    return
                page = await page_of(call["path"])

    async def find(self, glob: str) -> AsyncGenerator[Entry, None]:
        """All whose whole paths match. `*` and `?` match within a name, `**` across names, `{a,b}` either.
        Links are followed only in the directories before the first wildcard."""
        is_empty = True
        async for entry in self._matches(glob):
            is_empty = False
            yield entry
        given = re.split(r"[*?\[{\\]", glob)[0].rpartition("/")[0]
        if not (is_empty and given):
            return
        try:
            real = (await self.realpath(given)).rstrip("/")
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return
        if real != given:
            escaped = re.sub(r"[*?\[\]{}\\]", r"\\\g<0>", real)
            async for entry in self._matches(escaped + glob[len(given) :]):
                yield replaced(entry, name=given + entry.name[len(real) :])

    async def usage(self, path: Path) -> Usage:
        """It takes the same time for a tree of any size."""
        with about(name := os.fsencode(path)):
            node = {"path": (await self._to_read.resolve(name)).path}
            usage = (await self._cluster.master.ask("usage", {"node": node}))["usage"]
        return Usage(bytes=usage["bytes"], files=usage["files"], directories=usage["directories"])

    async def mkdir(self, path: Path, *, parents: bool = False, mode: int = 0o777) -> None:
        """`parents` also accepts a directory that exists. The umask is taken off `mode`."""
        name, mask = os.fsencode(path), umask()
        # The master makes missing parents in the same step, but only with its own mode.
        at_once = parents and mask == 0o022 and is_plain(name)
        fields = {"parents": at_once, "attributes": _less_umask(mode)}

        async def make() -> None:
            try:
                await self._change("makeDirectory", name, fields)
            except FileExistsError:
                if not (parents and await self._is_directory(name)):
                    raise

        await self._within(name, parents, make)

    async def symlink(self, target: Path, path: Path) -> None:
        """Makes a link at `path`."""
        if len(text := os.fsencode(target)) >= PATH_BYTES_MAX:
            raise OSError(errno.ENAMETOOLONG, f"a target has at most {PATH_BYTES_MAX - 1} bytes")
        fields = {"kind": "symlink", "target": text, "attributes": _with_mode(0o777)}
        await self._change("makeNode", os.fsencode(path), fields)

    async def rename(
        self, source: Path, target: Path, *, replace: bool = True, parents: bool = False
    ) -> None:
        """Moves a file or a tree in one step. A file that it replaces goes to the trash."""
        old, new = os.fsencode(source), os.fsencode(target)
        _refuse_dots(old, new)

        async def send(real_old: bytes, real_new: bytes) -> None:
            fields = {"from": real_old, "to": real_new, "replace": replace}
            await self._cluster.master.change("rename", fields)

        async def move() -> None:
            with about(old):
                await self._to_change.call(send, old, new)

        await self._within(new, parents, move, source=old)

    async def remove(self, path: Path, *, recursive: bool = False, purge: bool = False) -> None:
        """Moves a file, a link, an empty directory or a whole tree to the trash. `purge` skips that."""
        _refuse_dots(name := os.fsencode(path))
        await self._change("remove", name, {"recursive": recursive, "purge": purge})

    async def undelete(self, path: Path, to: Path = "") -> None:
        """Brings back what was last removed from `path`, there or at `to`."""
        with about(name := os.fsencode(path)):
            fields = {"path": (await self._to_change.resolve(name, follow=False)).path}
            if to:
                fields["to"] = (await self._to_change.resolve(os.fsencode(to), follow=False)).path
            await self._cluster.master.change("undelete", fields)

    async def snapshot(self, source: Path, target: Path, *, parents: bool = False) -> None:
        """Copies a file or a tree as it is at one instant, without copying its chunks."""
        old, new = os.fsencode(source), os.fsencode(target)
        origin = await self._place(old)
        with about(old):
            origin.found()

        async def send(real: bytes) -> None:
            await self._cluster.master.once("snapshot", {"from": origin.path, "to": real})

        async def copy() -> None:
            with about(old):
                await self._to_change.call(send, new)

        await self._within(new, parents, copy)

    async def set_goal(self, path: Path, goal: int) -> None:
        """Sets the number of copies of a file, or of what is made in a directory from now on."""
        fields = {"goal": _bounded("goal", goal, 255)}
        with about(name := os.fsencode(path)):
            await self._cluster.master.change(
                "setGoal", {"path": (await self._place(name)).path, **fields}
            )

    async def chmod(self, path: Path, mode: int) -> None:
        await self._set_attributes(path, _with_mode(mode))

    async def chown(self, path: Path, owner: int | None = None, group: int | None = None) -> None:
        attributes = {
            "hasOwner": owner is not None,
            "owner": _bounded("owner", owner or 0, 0xFFFFFFFF),
            "hasGroup": group is not None,
            "group": _bounded("group", group or 0, 0xFFFFFFFF),
        }
        await self._set_attributes(path, attributes)

    async def utime(self, path: Path, *, ns: tuple[int, int] | None = None) -> None:
        """Sets the times of access and modification, by default to the master's present time."""
        attributes: Struct = {"hasAccessed": True, "hasModified": True, "areNow": ns is None}
        for kind, time in zip(("accessed", "modified"), ns or (), strict=False):
            field = f"{kind}BeforeNs" if time < 0 else f"{kind}Ns"
            attributes[field] = _bounded("distance from 1970", abs(time), _TIME_NS_MAX)
        if ns and min(ns) < 0:
            with about(os.fsencode(path)):
                status = (await self._cluster.master.ask_leader("status", {}))["status"]
                if status["cluster"]["level"] < 2:
                    raise Refusal("invalid", "a time before 1970 needs feature level 2", "never")
        await self._set_attributes(path, attributes)

    async def _set_attributes(self, path: Path, attributes: Struct) -> None:
        with about(name := os.fsencode(path)):
            fields = {"node": {"path": (await self._place(name)).path}, "attributes": attributes}
            await self._cluster.master.change("setAttributes", fields)

    async def _put_small(self, name: bytes, data: bytes, replace: bool) -> bool:
        """Returns false if the bytes need a draft."""
        if len(data) <= self._cluster.tiny_size_max:
            return await self._put("putTiny", name, {"data": data}, replace)
        chunk = await self._cluster.stager.stage({"path": name}, data) if is_plain(name) else None
        return chunk is not None and await self._put("putStaged", name, {"chunk": chunk}, replace)

    async def _put(self, kind: str, name: bytes, contents: Struct, replace: bool) -> bool:
        """A new file takes one request. The master would replace a link, so replacing takes a look-up
        first. The last call's case is taken for the likelier."""

        async def send(fields: Struct, real: bytes) -> bool:
            try:
                await self._cluster.master.change(kind, {"path": real, **contents, **fields})
            except Refusal as refusal:
                if refusal.code != "notAttached":
                    raise
                self._cluster.stager.discard_tickets()
                return False
            return True

        new = {"attributes": _less_umask(0o666)}
        if not (replace and self._last_put_replaced):
            with contextlib.suppress(*([FileExistsError] if replace else [])), about(name):
                return await self._to_change.call(partial(send, new), name)
        place = await self._place(name)
        self._last_put_replaced = place.info is not None
        with about(name):
            return await send({**({} if place.info else new), "replace": True}, place.path)

    async def _matches(self, glob: str) -> AsyncGenerator[Entry, None]:
        with about(name := os.fsencode(glob)):
            if len(name) > PATH_BYTES_MAX:
                raise Refusal("nameTooLong", "the glob is too long", "never")
            call = {"glob": name, "after": b"", "limit": _PAGE_ENTRIES}
            while True:
                page = await self._cluster.master.ask("find", call)
                for entry in page.get("entries", []):
                    yield entry_of(entry)
                if not page.get("next"):
                    return
                call["after"] = page["next"]

    async def _place(self, name: bytes) -> Place:
        """For a change that the master would make to a link itself."""
        with about(name):
            return await self._to_change.resolve(name)

    async def _is_directory(self, name: bytes) -> bool:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError), about(name):
            return bool((await self._place(name)).found()["kind"] == "directory")
        return False

    async def _has_name(self, name: bytes) -> bool:
        with contextlib.suppress(FileNotFoundError), about(name):
            return bool(await self._to_change.call(self._to_change.look_up, name))
        return False

    async def _change(
        self, kind: str, name: bytes, fields: Struct, *, follow: bool = False
    ) -> Struct:
        async def send(real: bytes) -> Struct:
            return await self._cluster.master.change(kind, {"path": real, **fields})

        with about(name):
            return await self._to_change.call(send, name, follow=follow)

    async def _within(
        self, name: bytes, parents: bool, work: Callable[[], Awaitable[T]], source: bytes = b""
    ) -> T:
        """Does `work`, if need be after making the directories above `name`."""
        try:
            return await work()
        except FileNotFoundError:
            if not parents or (source and not await self._has_name(source)):
                raise
        missing, made = [name.rstrip(b"/")], []
        while (above := posixpath.dirname(missing[-1])) and not await self._has_name(above):
            missing.append(above)
        try:
            for directory in reversed(missing[1:]):
                with contextlib.suppress(FileExistsError):
                    await self.mkdir(directory)
                    made.append(directory)
            return await work()
        except OSError:
            # One that somebody has put a file in meanwhile stays. The first error is the one to show.
            with contextlib.suppress(OSError):
                for directory in reversed(made):
                    await self.remove(directory, purge=True)
            raise
