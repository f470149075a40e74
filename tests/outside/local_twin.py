"""What the Python package is compared with: fsspec's local file system, but for the intended differences.

Each method of `Intended` is one difference, with its reason. `INTENDED_ERRORS` has those in errors.
These are left out of the comparison:

- The type bits in the `mode` of `info`. gfs gives only the permissions, as `chmod` takes them.
- The sizes and times of directories. Each file system has its own sizes, and replacing a file is a rename.
- A slash, `.` or `..` at the end of a path. gfs ignores the first, and refuses to move or remove the others.
- Which error is given for a move that has two faults, such as that of a file onto a directory above it.
- Hard links. A file is replaced in one step, so its other names keep the old bytes, as with `rsync`.
"""

import errno
import glob
import os
import shutil
import stat
from unittest import mock

from fsspec.implementations.local import LocalFileSystem

# The local error, those that the package may give in its place, and why.
INTENDED_ERRORS = [
    ("ENOTDIR", {"ENOENT"}, "pyarrow takes only this error of `info` for absence"),
    (
        "EEXIST",
        {"ENOTDIR", "ENOENT", "ELOOP", "ENAMETOOLONG"},
        "`os.makedirs` says EEXIST of a parent that is no directory, where we say what `open` says",
    ),
]


def _umask():
    os.umask(mask := os.umask(0o077))
    return mask


class Intended(LocalFileSystem):
    cachable = False

    def __init__(self):
        """A write makes its missing directories, as programs that use URLs expect."""
        super().__init__(auto_mkdir=True)

    def _open(self, path, mode="rb", **options):
        """A file in append mode starts at its end, as the built-in does, and so gets no second BOM."""
        file = super()._open(path, mode, **options)
        file.seek(0, os.SEEK_END if "a" in mode else os.SEEK_SET)
        return file

    def names_first(self):
        """A path that exists is a name and no pattern, or `rm` would take another file."""
        return mock.patch(
            "fsspec.spec.has_magic",
            lambda it: glob.has_magic(it) and not self.lexists(it.rstrip("/")),
        )

    def rm(self, path, recursive=False):
        """It takes patterns and empty directories, as on fsspec's other file systems."""
        with self.names_first():
            paths = self.expand_path(path)
        for each in reversed(paths):
            if not self.isdir(each) or self.islink(each):
                super().rm(each, recursive)
            elif recursive:
                # A tree goes in one step, even if its path leads through a link inside it.
                super().rm(os.path.realpath(each), recursive)
            else:
                os.rmdir(each)

    def mv(self, source, target):
        """It is one rename, as with `mv`. `shutil.move` tries a copy if that fails, and stops half way."""
        if self.isdir(target):
            if source == target:
                return
            target = f"{target}/{os.path.basename(source)}"
        os.lstat(source)
        os.makedirs(os.path.dirname(target), exist_ok=True)
        try:
            os.rename(source, target)
        except OSError as error:
            if error.errno == errno.ENOTEMPTY and not stat.S_ISDIR(os.lstat(source).st_mode):
                error.errno = errno.EISDIR
            raise

    def cp_file(self, source, target, **_):
        """A new copy has its source's mode, as with `cp`, so that what is private stays so."""
        mode = self.info(source)["mode"] & 0o777
        is_new = not self.exists(os.path.realpath(target))
        super().cp_file(source, target)
        if is_new:
            os.chmod(target, (mode | 0o700 * self.isdir(source)) & ~_umask())

    def find(self, path, maxdepth=None, withdirs=False, detail=False, follow=False, above=()):
        """Copies and pyarrow's listings enter linked directories, which would otherwise come out empty."""
        if not (follow and self.isdir(path)):
            return super().find(path, maxdepth, withdirs, detail)
        found = {path: self.info(path)}
        if maxdepth != 0 and (inode := found[path]["ino"]) not in above:
            for info in self.ls(path, detail=True):
                name, depth = info["name"], maxdepth and maxdepth - 1
                if self.isdir(name):
                    found |= self.find(name, depth, True, True, True, (*above, inode))
                else:
                    found[name] = self.info(name) if self.exists(name) else info
        return found if detail else sorted(found)

    def expand_path(self, path, recursive=False, maxdepth=None, **_):
        """This is no further difference. It brings `find` to bear on copies."""
        tops = super().expand_path([path])
        if not recursive:
            return tops
        matches = [] if tops == [path.rstrip("/")] else tops
        below = [it for top in tops for it in self.find(top, maxdepth, True, follow=True)]
        if not matches + below:
            raise FileNotFoundError(path)
        return sorted({*matches, *below})

    def copy(self, source, target, **options):
        """Nor is this."""
        with self.names_first():
            super().copy(source, target, **options)

    def tidy_after_failure(self, made):
        """A call that fails takes away the directories that it has made."""
        for path in sorted(made, reverse=True):
            os.rmdir(path)


def error_name(error):
    """fsspec raises some errors with no number."""
    by_class = {FileNotFoundError: errno.ENOENT, FileExistsError: errno.EEXIST}
    if isinstance(error, OSError) and not isinstance(error, shutil.Error):
        return errno.errorcode.get(error.errno or by_class.get(type(error)), type(error).__name__)
    return type(error).__name__
