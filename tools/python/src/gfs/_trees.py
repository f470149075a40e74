"""Walks and patterns, over the cluster's fsspec file system or the local one.

fsspec's own take a name such as `x[1].csv` for a pattern even if it exists, leave what is in a linked
directory out of a copy, and recurse once for each level.
"""

import errno
import glob
import os
import posixpath
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from fsspec import AbstractFileSystem
from fsspec.utils import other_paths

Info = dict[str, Any]
# A directory's path, and by name the directories and all else in it.
Level = tuple[str, dict[str, Info], dict[str, Info]]


def leads_nowhere(error: OSError) -> bool:
    return error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


def skip_missing(error: OSError) -> None:
    if not leads_nowhere(error):
        raise error


def skip_missing_or_closed(error: OSError) -> None:
    if not isinstance(error, PermissionError):
        skip_missing(error)


class _Visit(NamedTuple):
    path: str
    depth: int
    inode: int | None
    above: "_Visit | None"
    is_linked: bool

    def closes_a_loop(self) -> bool:
        above = self.above if self.is_linked else None
        while above and above.inode != self.inode:
            above = above.above
        return above is not None


def _followed(fs: AbstractFileSystem, info: Info) -> Info:
    try:
        return fs.info(info["name"]) if info["islink"] else info
    except OSError as error:
        skip_missing(error)
        return info


def walk(
    fs: AbstractFileSystem,
    top: str,
    maxdepth: int | None,
    on_error: Callable[[OSError], object],
    *,
    topdown: bool = True,
    follow: bool = False,
) -> Iterator[Level]:
    """Going down, the caller may remove directories from a level. `follow` shows each link as what it
    leads to, and enters it unless the walk is inside that already."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    inode = fs.info(top)["ino"] if follow and fs.isdir(top) else None
    pending: list[_Visit | Level] = [_Visit(top, 1, inode, None, False)]
    while pending:
        if not isinstance(visit := pending.pop(), _Visit):
            yield visit
            continue
        try:
            listing = [_followed(fs, it) if follow else it for it in fs.ls(visit.path, detail=True)]
        except OSError as error:
            on_error(error)
            continue
        level: Level = (visit.path, {}, {})
        for info in listing:
            name = "" if info["name"] == visit.path else info["name"].rpartition("/")[2]
            (level[1] if info["type"] == "directory" else level[2])[name] = info
        if topdown:
            yield level
        else:
            pending.append(level)
        for info in reversed(level[1].values()) if visit.depth != maxdepth else ():
            is_linked = visit.is_linked or info["islink"]
            below = _Visit(info["name"], visit.depth + 1, info["ino"], visit, is_linked)
            if not below.closes_a_loop():
                pending.append(below)


def find(
    fs: AbstractFileSystem, top: str, maxdepth: int | None, withdirs: bool, follow: bool
) -> dict[str, Info]:
    """Whoever follows links is after all the data, so a directory that is closed to it is an error."""
    found = {top: fs.info(top)} if withdirs and fs.isdir(top) else {}
    on_error = skip_missing if follow else skip_missing_or_closed
    for _, directories, others in walk(fs, top, maxdepth, on_error, follow=follow):
        infos = [*others.values(), *(directories.values() if withdirs else ())]
        found.update((it["name"], it) for it in infos)
    return dict(sorted(found.items()))


def _is_pattern(fs: AbstractFileSystem, path: str) -> bool:
    return glob.has_magic(path) and not fs.lexists(path)


def _matches(fs: AbstractFileSystem, pattern: str, maxdepth: int | None) -> list[str]:
    """The directories at its start that exist as they are written are no part of the pattern."""
    start = pattern
    while _is_pattern(fs, start):
        start = start.rpartition("/")[0]
    found: list[str] = fs.glob(glob.escape(start) + pattern[len(start) :], maxdepth=maxdepth)
    return found


def expand(
    fs: AbstractFileSystem,
    paths: Any,
    recursive: bool,
    maxdepth: int | None,
    *,
    follow: bool = False,
    are_names: bool = False,
) -> list[str]:
    """As fsspec's `expand_path`, but what exists is never a pattern."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    found: set[str] = set()
    for path in map(fs._strip_protocol, [paths] if isinstance(paths, str | os.PathLike) else paths):
        tops, depth = [path], maxdepth
        if not are_names and _is_pattern(fs, path):
            # The pattern has used up one level.
            tops, depth = _matches(fs, path, maxdepth), maxdepth and maxdepth - 1
            found.update(tops)
        elif not recursive:
            found.add(path)
        for top in tops if recursive and depth != 0 else ():
            found.update(find(fs, top, depth, True, follow))
    if not found:
        raise FileNotFoundError(errno.ENOENT, "no such file or directory", str(paths))
    return sorted(found)


def pair_up(
    ends: tuple[AbstractFileSystem, AbstractFileSystem],
    source: Any,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
) -> tuple[list[str], list[str]]:
    """What a copy from one file system to the other takes, and where each goes, by fsspec's rules."""
    origin, destination = ends
    if isinstance(source, list) and isinstance(target, list):
        return source, target
    sources, is_single = (
        expand(origin, source, recursive, maxdepth, follow=True),
        isinstance(source, str),
    )
    if is_single and (maxdepth is not None or not recursive):
        files = {it for it in sources if not origin.isdir(it)}
        # A directory that holds something is copied too, so that it keeps its mode.
        holders = _directories_above(files) if recursive else set()
        sources = [it for it in sources if it in files or it in holders]
    if isinstance(target, list) or not sources:
        return sources, other_paths(sources, target) if sources else []
    if not is_single or _is_pattern(origin, origin._strip_protocol(source)):
        keeps_name = len(sources) == 1
    else:
        is_directory = os.fspath(target).endswith("/") or destination.isdir(target)
        has_name = not origin._strip_protocol(source).endswith(("/.", "/.."))
        keeps_name = is_directory and has_name and not source.endswith("/")
    place = destination._strip_protocol(target)
    targets = other_paths(sources, place, exists=keeps_name, flatten=not is_single)
    refuse_collisions(zip(sources, targets, strict=True), may_merge=origin.isdir)
    return sources, targets


def _directories_above(paths: Iterable[str]) -> set[str]:
    found: set[str] = set()
    for path in paths:
        while (path := posixpath.dirname(path)) not in found:
            found.add(path)
    return found


def refuse_collisions(
    pairs: Iterable[tuple[str, str]], may_merge: Callable[[str], bool] = lambda _: False
) -> None:
    """Raises if two sources have one target, since the second would replace the first."""
    taken: dict[str, str] = {}
    for source, target in pairs:
        first = taken.setdefault(target, source)
        if first != source and not (may_merge(first) and may_merge(source)):
            reason = f"both {first!r} and {source!r} would get this name"
            raise FileExistsError(errno.EEXIST, reason, target)
