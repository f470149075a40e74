"""Paths, and what is known about the files and directories at them."""

import os
from dataclasses import dataclass
from typing import TypeAlias

from gfs._schema import Struct

Path: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Data: TypeAlias = bytes | bytearray | memoryview


@dataclass(frozen=True, kw_only=True)
class Metadata:
    id: int
    """Stays the same through renames, and is never reused."""
    is_dir: bool
    is_file: bool
    is_symlink: bool
    """None of the three holds for the special files that a mount can make."""
    size: int
    size_is_exact: bool
    """False in a listing for a file that is being written, whose size is then a lower bound."""
    goal: int
    """The number of copies."""
    owner: int
    group: int
    mode: int
    has_acl: bool
    """Whether it has a POSIX ACL, for access or as a directory's default."""
    created_ns: int
    modified_ns: int
    """The time of the last write, since 1970. It is negative for an earlier one."""
    accessed_ns: int
    """Reading does not move it."""
    changed_ns: int
    """When it was last modified, or its attributes were set."""


def metadata_of(info: Struct, exact_size: int | None = None) -> Metadata:
    return Metadata(
        id=info["id"],
        is_dir=info["kind"] == "directory",
        is_file=info["kind"] == "file",
        is_symlink=info["kind"] == "symlink",
        size=info["size"] if exact_size is None else exact_size,
        size_is_exact=exact_size is not None or "openTail" not in info,
        goal=info["goal"],
        owner=info["owner"],
        group=info["group"],
        mode=info["mode"],
        has_acl=info["hasAcl"],
        created_ns=info["createdNs"],
        modified_ns=info["modifiedNs"] - info["modifiedBeforeNs"],
        accessed_ns=info["accessedNs"] - info["accessedBeforeNs"],
        changed_ns=info["changedNs"],
    )


@dataclass(frozen=True, kw_only=True)
class Entry:
    name: str
    """Without the directory's path in a listing, and with it in a search."""
    metadata: Metadata


def entry_of(entry: Struct) -> Entry:
    return Entry(name=os.fsdecode(entry["name"]), metadata=metadata_of(entry["info"]))


@dataclass(frozen=True, kw_only=True)
class Usage:
    """Of a file, or of all that is below a directory."""

    bytes: int
    files: int
    directories: int
