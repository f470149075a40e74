"""System calls that Python's `os` lacks."""

import ctypes
import os

KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 3, 16
AT_FDCWD, AT_SYMLINK_FOLLOW, RENAME_EXCHANGE = -100, 0x400, 2
LIBC = ctypes.CDLL(None, use_errno=True)


def check(result):
    if result < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))


def fallocate(file, how, offset, length):
    check(LIBC.fallocate(file, how, ctypes.c_int64(offset), ctypes.c_int64(length)))


def exchange(one, other):
    check(LIBC.renameat2(AT_FDCWD, os.fsencode(one), AT_FDCWD, os.fsencode(other), RENAME_EXCHANGE))


def give_name(file, path):
    """Links a file that was opened with `O_TMPFILE`."""
    source = b"/proc/self/fd/%d" % file
    check(LIBC.linkat(AT_FDCWD, source, AT_FDCWD, os.fsencode(path), AT_SYMLINK_FOLLOW))
