"""Symbolic links, `.`, `..` and paths of any length. The master knows none of them."""

import re
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple, TypeVar

from gfs._errors import Refusal
from gfs._schema import NAME_BYTES_MAX, PATH_BYTES_MAX, Struct

T = TypeVar("T")

# As on Linux.
_LINKS_MAX = 40
# One look-up goes this far beyond the last directory whose id is known, so one more name always fits.
_STRETCH_BYTES = PATH_BYTES_MAX // 2
_DOTS = (b".", b"..")


def _is_ordinary(name: bytes) -> bool:
    return name not in _DOTS and len(name) <= NAME_BYTES_MAX


def is_plain(path: bytes) -> bool:
    """Whether the master can take it as it is, unless it has a link."""
    return len(path) <= PATH_BYTES_MAX and all(map(_is_ordinary, path.split(b"/")))


def ends_in_dots(path: bytes) -> bool:
    return path.rstrip(b"/").rpartition(b"/")[2] in _DOTS


def _names(path: bytes) -> list[bytes]:
    return [name for name in path.split(b"/") if name]


class Place(NamedTuple):
    """Where a path leads."""

    path: bytes
    """In a form that the master takes."""
    info: Struct | None
    """None if nothing is there, or the last name was not looked up."""

    def found(self) -> Struct:
        if self.info is None:
            raise Refusal("notFound", "no such file or directory", "never")
        return self.info


class _Trail:
    """The directories that lead to a place, with no link among them."""

    def __init__(self, start: bytes = b"") -> None:
        self._start = start
        self._names: list[bytes] = []
        # The directories that a path can start at: the number of names that lead there, and the id.
        self._known = [(0, start)]

    def spell(self, more: Iterable[bytes]) -> bytes:
        """The trash files things by path, so an id is used only if the whole path is too long."""
        (depth, start), names = self._known[-1], [*self._names, *more]
        for path in (b"/".join([self._start, *names]), b"/".join([start, *names[depth:]])):
            if len(path) <= PATH_BYTES_MAX:
                return path or b"/"
        why = f"what does not exist of a path has at most {PATH_BYTES_MAX} bytes"
        raise Refusal("nameTooLong", why, "never")

    def stretch(self, pending: Iterable[bytes], count_max: int) -> list[bytes]:
        """The next names that one look-up can take."""
        room = _STRETCH_BYTES - sum(len(it) + 1 for it in self._names[self._known[-1][0] :])
        taken: list[bytes] = []
        for name in pending:
            room -= len(name) + 1
            if not _is_ordinary(name) or len(taken) == count_max or (taken and room < 0):
                break
            taken.append(name)
        return taken

    def enter(self, names: list[bytes], directory: int | None = None) -> None:
        self._names += names
        if directory is not None:
            self._known.append((len(self._names), b"#%d" % directory))

    def leave(self) -> None:
        if self._names:
            self._names.pop()
        elif self._start:
            raise Refusal("invalid", "a path that starts at an id cannot go above it", "never")
        if self._known[-1][0] > len(self._names):
            self._known.pop()


class Resolver:
    """It follows links as Linux does. A target that starts with `/` is a path in the cluster."""

    def __init__(self, ask: Callable[[str, Struct], Awaitable[Struct]]) -> None:
        self._ask = ask

    async def look_up(self, path: bytes) -> Struct:
        """The `NodeInfo` at a path that the master takes."""
        info: Struct = (await self._ask("stat", {"node": {"path": path}}))["info"]
        return info

    async def call(
        self, work: Callable[..., Awaitable[T]], *paths: bytes, follow: bool = False
    ) -> T:
        """Gives the paths to `work`, and resolves them only if the master's refusal may be due to a
        link. `follow` is for a request that the master refuses if the last name is a link."""
        if all(map(is_plain, paths)):
            try:
                return await work(*paths)
            except Refusal as refusal:
                if refusal.code != "notDirectory" and not (follow and refusal.code == "invalid"):
                    raise
        return await work(*[(await self.resolve(it, follow=follow)).path for it in paths])

    async def resolve(self, path: bytes, *, follow: bool = True) -> Place:
        """`follow` is about a link at the last name. A path of usual length with no link takes one
        look-up."""
        start = re.match(rb"(#\d+)(?=/|\Z)|(?=/)", path)
        if not start:
            raise Refusal("invalid", "a path must begin with /", "never")
        trail, pending = _Trail(start[0]), deque(_names(path[start.end() :]))
        links, count_max = 0, PATH_BYTES_MAX
        while pending:
            if pending[0] in _DOTS:
                if pending.popleft() == b"..":
                    trail.leave()
                continue
            if len(pending[0]) > NAME_BYTES_MAX:
                raise Refusal("nameTooLong", f"a name has at most {NAME_BYTES_MAX} bytes", "never")
            names = trail.stretch(pending, min(count_max, len(pending) - (not follow)))
            if not names:
                return Place(trail.spell(pending), None)
            try:
                info = await self.look_up(reached := trail.spell(names))
            except Refusal as refusal:
                if refusal.code == "notFound" and all(map(_is_ordinary, pending)):
                    return Place(trail.spell(pending), None)
                if refusal.code != "notDirectory" or len(names) == 1:
                    raise
                # One of these names is a link or a file.
                count_max = len(names) // 2
                continue
            for _ in names:
                pending.popleft()
            if info["kind"] == "symlink":
                links, count_max = links + 1, PATH_BYTES_MAX
                if links > _LINKS_MAX:
                    raise Refusal("linkLoop", "too many levels of symbolic links", "never")
                trail.enter(names[:-1])
                trail = _Trail() if info["target"].startswith(b"/") else trail
                _put_in_front(info["target"], pending)
            elif not pending:
                return Place(reached, info)
            elif info["kind"] == "directory":
                trail.enter(names, info["id"])
            else:
                raise Refusal("notDirectory", "not a directory", "never")
        reached = trail.spell([])
        return Place(reached, await self.look_up(reached) if follow else None)


def _put_in_front(target: bytes, pending: deque[bytes]) -> None:
    # The dot demands a directory that exists, so that nothing is made in place of a missing one.
    if pending or target.endswith(b"/"):
        pending.appendleft(b".")
    pending.extendleft(reversed(_names(target)))
