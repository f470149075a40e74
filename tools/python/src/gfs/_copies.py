"""Copies of one file or directory: out of the cluster, into it, and within it.

As with `cp`, a new copy has its source's mode less the umask, and a file that is replaced keeps its own.
"""

import contextlib
import errno
import os
import posixpath
import secrets
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from gfs._client import Client
from gfs._metadata import Metadata
from gfs._umask import umask

_COPY_BYTES = 8 << 20


def _directory_mode(original: int) -> int:
    """The copy must be open to its owner to be filled."""
    return original & 0o777 | 0o700


def _pour(source: Any, target: Any, size: int, callback: Any) -> None:
    callback.set_size(size)
    while data := source.read(_COPY_BYTES):
        target.write(data)
        callback.relative_update(len(data))


@contextlib.contextmanager
def _local_file(path: str, mode: int) -> Iterator[BinaryIO]:
    """A new file has its mode from the start, and does not stay if it is not completed."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    is_new = not os.path.lexists(path)
    # Opening it without cutting it shows that the caller may write it.
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, mode & 0o777), "wb") as file:
        if not is_new and stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            with _overwriting(file, os.path.dirname(os.path.realpath(path))) as spool:
                yield spool
            return
        try:
            yield file
            file.flush()
        except BaseException:
            if is_new:
                os.remove(path)
            raise


@contextlib.contextmanager
def _overwriting(file: BinaryIO, directory: str) -> Iterator[BinaryIO]:
    """The old bytes stay until all the new ones are on this machine. The file keeps its owner, its mode
    and its other names."""
    with tempfile.TemporaryFile(dir=directory if os.access(directory, os.W_OK) else None) as spool:
        yield spool
        spool.seek(0)
        shutil.copyfileobj(spool, file, _COPY_BYTES)
        file.truncate()


def download(client: Client, source: str, target: str | BinaryIO, callback: Any) -> None:
    try:
        old = client.open(source)
    except IsADirectoryError:
        if not isinstance(target, str):
            raise
        os.makedirs(target, _directory_mode(client.stat(source).mode), exist_ok=True)
        return
    with old, contextlib.ExitStack() as stack:
        if isinstance(target, str):
            target = stack.enter_context(_local_file(target, old.stat().mode))
        _pour(old, target, old.size(), callback)


def upload(
    client: Client, source: str, target: str, create: Callable[..., Any], callback: Any
) -> None:
    """`create` opens the target, given its `new_mode`."""
    original = os.stat(source)
    if stat.S_ISDIR(original.st_mode):
        client.mkdir(target, parents=True, mode=_directory_mode(original.st_mode))
    elif stat.S_ISREG(original.st_mode):
        with open(source, "rb") as old, create(new_mode=original.st_mode & 0o777) as new:
            _pour(old, new, original.st_size, callback)
    else:
        raise OSError(errno.EINVAL, "not a regular file", source)


def duplicate(
    client: Client, source: str, target: str, look_up: Callable[[str], Metadata | None]
) -> None:
    original = client.stat(source)
    if original.is_dir:
        return client.mkdir(target, parents=True, mode=_directory_mode(original.mode))
    if "/../" in target:
        # `new/../old` leads to a file only once `new` is there.
        client.mkdir(posixpath.dirname(target), parents=True)
    replaced = look_up(target)
    if replaced and replaced.id == original.id:
        raise shutil.SameFileError(f"{source!r} and {target!r} are the same file")
    if replaced and replaced.is_dir:
        raise IsADirectoryError(errno.EISDIR, "is a directory", target)
    new_mode = original.mode & 0o777
    # A snapshot would have the source's ACL, where a copy has that of its own place.
    if not (original.has_acl or (replaced or _nearest_directory(target, look_up)).has_acl):
        with contextlib.suppress(PermissionError):
            return _share(client, source, target, replaced, new_mode)
    with client.open(source) as old, client.draft(target, new_mode=new_mode, parents=True) as new:
        shutil.copyfileobj(old, new, _COPY_BYTES)


def _nearest_directory(path: str, look_up: Callable[[str], Metadata | None]) -> Metadata:
    above = posixpath.dirname(path) or "/"
    return look_up(above) or _nearest_directory(above, look_up)


def _share(
    client: Client, source: str, target: str, replaced: Metadata | None, new_mode: int
) -> None:
    """Copies by a snapshot, which only the file's owner may take."""
    is_link = False
    with contextlib.suppress(FileNotFoundError):
        is_link = client.stat(target, follow_symlinks=False).is_symlink
    target = client.realpath(target) if is_link else target
    passing = posixpath.join(posixpath.dirname(target), f".gfs-copy-{secrets.token_hex(8)}")
    client.snapshot(source, passing, parents=not is_link)
    try:
        client.chmod(passing, replaced.mode if replaced else new_mode & ~umask())
        if replaced:
            client.chown(passing, replaced.owner, replaced.group)
        client.utime(passing)
        client.rename(passing, target)
    except OSError:
        with contextlib.suppress(OSError):
            client.remove(passing, purge=True)
        raise
