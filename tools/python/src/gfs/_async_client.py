"""A connection to a cluster, for asyncio."""

import errno
import weakref
from collections.abc import AsyncGenerator
from typing import Self

from gfs._async_file import AsyncDraft, AsyncFile
from gfs._bulk import Pool
from gfs._cluster import Cluster
from gfs._config import Config, tls_context
from gfs._errors import Refusal, about
from gfs._master import Master
from gfs._metadata import Data, Entry, Metadata, Path, Usage, encoded, entry_of, metadata_of
from gfs._reading import View
from gfs._schema import FILE_BYTES_MAX, Struct

_PAGE_ENTRIES = 1000


async def connect(config: Config | None = None) -> "AsyncClient":
    """By default, to the cluster that the environment names. It fails at once if no master listens."""
    config = config or Config.from_env()
    tls = tls_context(config)
    master = Master(config, tls)
    with about(None):
        info = await master.log_in()
    timeout = info["peerTimeoutMs"] / 1000
    cluster = Cluster(config, master, Pool(tls, timeout), info["chunkSize"], timeout)
    weakref.finalize(cluster, cluster.chunkservers.close_soon).atexit = False
    return AsyncClient(cluster)


def _bounded(name: str, value: int, limit: int) -> int:
    if not 0 <= value <= limit:
        raise OSError(errno.EINVAL, f"the {name} must be from 0 to {limit}, not {value}")
    return value


class AsyncClient:
    """Made by `connect`. Each call retries until the deadline, and each change takes effect once."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    @property
    def record_bytes_max(self) -> int:
        """A quarter of a chunk, and at most 16 MiB."""
        return self._cluster.record_bytes_max

    async def close(self) -> None:
        """Close its files first."""
        self._cluster.master.close()
        self._cluster.chunkservers.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def open(self, path: Path, *, create: bool = False, exclusive: bool = False) -> AsyncFile:
        """`create` makes a file that is missing, and `exclusive` also refuses one that exists."""
        name = encoded(path)
        if create or exclusive:
            return AsyncFile(
                self._cluster, name, await self._change("create", name, exclusive=exclusive), None
            )
        with about(name):
            view = await View.fetch(self._cluster, {"path": name}, 0, self._cluster.patience())
        return AsyncFile(self._cluster, name, view.info, view)

    async def draft(self, path: Path, *, mode: int | None = None) -> AsyncDraft:
        """Starts a file that is to be published at `path`, whole and in one step. By default it has the
        mode of the file that it will replace."""
        given = {"hasMode": mode is not None, "mode": _bounded("mode", mode or 0, 0o7777)}
        return AsyncDraft(
            self._cluster, encoded(path), await self._change("draft", path, attributes=given), None
        )

    async def put(self, path: Path, data: Data, *, replace: bool = True) -> None:
        """Stores a whole file in one step. One that it replaces goes to the trash."""
        data = bytes(data)
        if len(data) <= self._cluster.tiny_size_max:
            await self._change("putTiny", path, data=data, replace=replace)
            return
        draft = await self.draft(path)
        try:
            await draft.write_at(0, data)
            await draft.publish(replace=replace)
        except FileExistsError:
            await draft.discard()
            raise

    async def get(self, path: Path) -> bytes:
        """All of a file."""
        return await (await self.open(path)).read_at(0, FILE_BYTES_MAX)

    async def stat(self, path: Path) -> Metadata:
        """The size of a file that is being written comes from its replicas."""
        name, patience = encoded(path), self._cluster.patience()
        with about(name):
            while True:
                info = (await self._cluster.master.ask("stat", {"node": {"path": name}}, patience))[
                    "info"
                ]
                try:
                    view = View(self._cluster, {"info": info, "more": False}, 0)
                    return metadata_of(info, await view.size(patience))
                except Refusal:
                    if not await patience.pause():
                        raise

    async def scandir(self, path: Path) -> AsyncGenerator[Entry, None]:
        """A directory's entries in order of name, fetched a page at a time."""
        name, after, has_more = encoded(path), b"", True
        while has_more:
            page = await self._ask(
                "list", name, {"path": name, "after": after, "limit": _PAGE_ENTRIES}
            )
            has_more = page["more"]
            for entry in page.get("entries", []):
                after = entry["name"]
                yield entry_of(entry)

    async def find(self, glob: str) -> AsyncGenerator[Entry, None]:
        """All whose whole paths match. `*` and `?` match within a name, `**` across names, `{a,b}` either."""
        call = {"glob": encoded(glob), "after": b"", "limit": _PAGE_ENTRIES}
        while True:
            page = await self._ask("find", encoded(glob), call)
            for entry in page.get("entries", []):
                yield entry_of(entry)
            if not page.get("next"):
                return
            call["after"] = page["next"]

    async def usage(self, path: Path) -> Usage:
        """It takes the same time for a tree of any size."""
        usage = (await self._ask("usage", encoded(path), {"node": {"path": encoded(path)}}))[
            "usage"
        ]
        return Usage(bytes=usage["bytes"], files=usage["files"], directories=usage["directories"])

    async def mkdir(self, path: Path, *, parents: bool = False) -> None:
        """`parents` makes those that are missing, and accepts a directory that exists."""
        await self._change("makeDirectory", path, parents=parents)

    async def rename(self, source: Path, target: Path, *, replace: bool = True) -> None:
        """Moves a file or a tree in one step. A file that it replaces goes to the trash."""
        with about(encoded(source)):
            fields = {"from": encoded(source), "to": encoded(target), "replace": replace}
            await self._cluster.master.change("rename", fields)

    async def remove(self, path: Path, *, recursive: bool = False, purge: bool = False) -> None:
        """Moves a file, an empty directory or a whole tree to the trash. `purge` skips that."""
        await self._change("remove", path, recursive=recursive, purge=purge)

    async def undelete(self, path: Path, to: Path = "") -> None:
        """Brings back what was last removed from `path`, there or at `to`."""
        await self._change("undelete", path, to=encoded(to))

    async def snapshot(self, source: Path, target: Path) -> None:
        """Copies a file or a tree as it is at one instant, without copying its chunks."""
        with about(encoded(source)):
            await self._cluster.master.once(
                "snapshot", {"from": encoded(source), "to": encoded(target)}
            )

    async def set_goal(self, path: Path, goal: int) -> None:
        """Sets the number of copies of a file, or of what is made in a directory from now on."""
        await self._change("setGoal", path, goal=_bounded("goal", goal, 255))

    async def chmod(self, path: Path, mode: int) -> None:
        await self._set_attributes(path, {"hasMode": True, "mode": _bounded("mode", mode, 0o7777)})

    async def chown(self, path: Path, owner: int | None = None, group: int | None = None) -> None:
        attributes = {
            "hasOwner": owner is not None,
            "owner": _bounded("owner", owner or 0, 0xFFFFFFFF),
            "hasGroup": group is not None,
            "group": _bounded("group", group or 0, 0xFFFFFFFF),
        }
        await self._set_attributes(path, attributes)

    async def _set_attributes(self, path: Path, attributes: Struct) -> None:
        with about(encoded(path)):
            fields = {"node": {"path": encoded(path)}, "attributes": attributes}
            await self._cluster.master.change("setAttributes", fields)

    async def _ask(self, method: str, path: bytes, params: Struct) -> Struct:
        with about(path):
            return await self._cluster.master.ask(method, params)

    async def _change(self, kind: str, path: Path, **fields: object) -> Struct:
        with about(encoded(path)):
            return await self._cluster.master.change(kind, {"path": encoded(path), **fields})
