"""Random operations on a tree of files. Each is drawn once, and then run in several folders."""

import errno
import fcntl
import mmap
import os
import stat
import struct
import time

from mount import linux

NAMES = [
    *[b"a", b"b", b"c"] * 6,
    *[b"-x [1]*", b"new\nline", b"\xff\xfe", "é".encode(), b"#7", b"...", b"f-shm", b"n" * 255],
]
NO_NAMES = [b".", b"..", b"", b"n" * 256]
MODES = [0o777, 0o777, 0o755, 0o700, 0o666, 0o644, 0o600, 0o444, 0o311, 0, 0o1777, 0o2775, 0o6755]
# Around a tiny file's limit, a page and the tests' chunks.
SIZES = [0, 1, 7, 100, 4095, 4096, 4097, 16_384, 20_000, 65_536, 70_000, 140_000]
TIMES_NS = [
    -1,
    -1_000_000_000_500_000_000,
    0,
    1,
    999_999_999,
    1_234_567_890_123_456_789,
    4_000_000_000_000_000_001,
]
USERS = [0, 0, 0, 1000, 1000, 1001]
ALLOCATIONS = [0, linux.KEEP_SIZE, linux.PUNCH_HOLE, linux.PUNCH_HOLE, linux.ZERO_RANGE]
ATTRIBUTES = ["user.a", "user.b", "user.ü"]
ACLS = ["system.posix_acl_access", "system.posix_acl_default"]


def describe(found):
    """All of a `stat` that two file systems can agree on."""
    is_set = abs(found.st_mtime - time.time()) > 86_400
    return {
        "mode": stat.filemode(found.st_mode),
        "owner": (found.st_uid, found.st_gid),
        "links": found.st_nlink,
        "size": None if stat.S_ISDIR(found.st_mode) else found.st_size,
        "modified": found.st_mtime_ns if is_set else "recently",
    }


def outcome(call, *arguments):
    try:
        return call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def with_file(path, flags, mode, use):
    # A pipe would wait for its other end.
    file = os.open(path, flags | os.O_NONBLOCK, mode)
    try:
        return use(file) if stat.S_ISREG(os.fstat(file).st_mode) else describe(os.fstat(file))
    finally:
        os.close(file)


def write(file, data):
    count = os.write(file, data)
    if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_APPEND:
        os.lseek(file, 0, os.SEEK_END)
    return count


def write_mapped(file, offset, data):
    if (size := os.fstat(file).st_size) == 0 or not data:
        return None
    with mmap.mmap(file, size) as pages:
        start = offset % size
        old = pages[start : start + len(data)]
        pages[start : start + len(old)] = data[: len(old)]
        pages.flush()
    return old


def send(file, offset, count):
    with open(os.memfd_create("copy"), "rb") as copy:
        os.sendfile(copy.fileno(), file, offset, count)
        return os.pread(copy.fileno(), count, 0)


def copy(source, target, mode, length):
    def pour(old, new):
        left = length
        while left and (count := os.copy_file_range(old, new, left)):
            left -= count
        return length - left

    def into_target(old):
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        return with_file(target, flags, mode & 0o777, lambda new: pour(old, new))

    return with_file(source, os.O_RDONLY, 0, into_target)


def read_around_holes(file):
    """The file's bytes, as a program copies them that skips its holes."""
    position, size = os.lseek(file, 0, os.SEEK_CUR), os.lseek(file, 0, os.SEEK_END)
    if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_WRONLY:
        return None
    copy, end = bytearray(size), 0
    while (start := outcome(os.lseek, file, end, os.SEEK_DATA)) != "ENXIO":
        end = os.lseek(file, start, os.SEEK_HOLE)
        assert start < end <= size
        copy[start:end] = os.pread(file, end - start, start)
    os.lseek(file, position, os.SEEK_SET)
    return bytes(copy)


def under_lock(file, lock, use):
    lock(file, fcntl.LOCK_EX)
    try:
        return use(file)
    finally:
        lock(file, fcntl.LOCK_UN)


class Drawer:
    """Draws paths that mostly exist in the `model`, which is the local folder."""

    def __init__(self, dice, model):
        self.dice = dice
        self.model = model

    def path(self, is_new=False):
        dice, parts = self.dice, []
        while len(parts) < 4:
            place = os.path.join(self.model, *parts)
            present = sorted(os.listdir(place)) if os.path.isdir(place) else []
            if is_new:
                present = [it for it in present if os.path.isdir(os.path.join(place, it))]
            if not present or dice.random() < (0.45 if is_new else 0.08):
                if is_new or not parts or dice.random() < 0.15:
                    parts.append(dice.choice(NAMES))
                break
            parts.append(dice.choice(present))
            if not is_new and dice.random() < 0.3:
                break
        if dice.random() < 0.03:
            odd = dice.choice(NO_NAMES)
            # Only the first name is sure to be no link, and so to have a parent within the tree.
            parts = [*parts[:1], odd, b"a"] if odd == b".." else [*parts, odd]
        return b"/".join(parts)

    def data(self):
        return self.dice.randbytes(self.dice.choice(SIZES))

    def acl(self):
        """As the kernel takes it: a version, and then a tag, rights and an id for each entry."""
        users, groups = (
            sorted(self.dice.sample([1000, 1001], self.dice.randrange(3))) for _ in "ug"
        )
        entries = [(1, -1), *((2, it) for it in users), (4, -1), *((8, it) for it in groups)]
        entries += [(16, -1)] * bool(users or groups) + [(32, -1)]
        rights = (self.dice.choice([7, 7, 7, 6, 5, 4, 0]) for _ in entries)
        packed = (
            struct.pack("<HHi", tag, it, id) for (tag, id), it in zip(entries, rights, strict=True)
        )
        return struct.pack("<I", 2) + b"".join(packed)

    def use(self):
        """What to do with a descriptor: a few steps, each with its outcome."""
        steps = [self.step() for _ in range(self.dice.randint(1, 4))]
        return [it[0] for it in steps], lambda file: [outcome(it[1], file) for it in steps]

    def step(self):
        offset, count, data = self.dice.choice(SIZES), self.dice.choice(SIZES), self.data()
        mode, moment = self.dice.choice(MODES), self.dice.choice(TIMES_NS)
        how = self.dice.choice(ALLOCATIONS)
        steps = {
            "fallocate": lambda file: linux.fallocate(file, how, offset, count),
            "read around holes": read_around_holes,
            "write": lambda file: write(file, data),
            "pwrite": lambda file: os.pwrite(file, data, offset),
            "write at end": lambda file: (os.lseek(file, 0, os.SEEK_END), os.write(file, data)),
            "read": lambda file: os.read(file, count),
            "pread": lambda file: os.pread(file, count, offset),
            "sendfile": lambda file: send(file, offset, count),
            "map": lambda file: write_mapped(file, offset, data),
            "ftruncate": lambda file: os.ftruncate(file, count),
            "fsync": os.fsync,
            "fstat": lambda file: describe(os.fstat(file)),
            "fchmod": lambda file: os.fchmod(file, mode | 0o666),
            "futimens": lambda file: os.utime(file, ns=(moment, moment)),
        }
        name = self.dice.choice(sorted(steps))
        return f"{name}({offset=}, {count=}, {how=}, {len(data)} bytes)", steps[name]

    def opening(self):
        dice, (names, use) = self.dice, self.use()
        flags, mode = (
            dice.choice([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR]),
            dice.choice(MODES),
        )
        odds = {
            os.O_CREAT: 0.5,
            os.O_EXCL: 0.1,
            os.O_TRUNC: 0.1,
            os.O_APPEND: 0.2,
            os.O_NOFOLLOW: 0.1,
        }
        flags |= sum(flag for flag, odd in odds.items() if dice.random() < odd)
        path = self.path(is_new=bool(flags & os.O_CREAT) and dice.random() < 0.6)
        return f"open {path} {flags:o} {mode:o} {names}", lambda top: with_file(
            top + path, flags, mode, use
        )

    def operation(self):
        """Its description, and a function of a folder's path that ends in a slash."""
        dice = self.dice
        if dice.random() < 0.35:
            return self.opening()
        old, new, mode, size = (
            self.path(),
            self.path(dice.random() < 0.7),
            dice.choice(MODES),
            dice.choice(SIZES),
        )
        owner, times = (
            (dice.choice([-1, *USERS]), dice.choice([-1, *USERS])),
            tuple(dice.sample(TIMES_NS, 2)),
        )
        key, value, how = (
            dice.choice(ATTRIBUTES),
            dice.randbytes(dice.randrange(40)),
            dice.randrange(3),
        )
        target, other = b"/".join(dice.choices(NAMES, k=dice.randint(1, 2))), self.path()

        def set_times(top):
            # The path may lead through the very link that it names, which moves that link's time.
            folder, name = os.path.split(top + old)
            direct = os.path.join(os.path.realpath(folder), name)
            os.utime(top + old, ns=times, follow_symlinks=False)
            return os.lstat(direct).st_atime_ns

        (steps, use), kind, acl = self.use(), dice.choice(ACLS), self.acl()

        def write_unnamed(top):
            def use_and_name(file):
                return use(file), how and outcome(linux.give_name, file, top + new)

            return with_file(
                top + os.path.dirname(new), os.O_TMPFILE | os.O_RDWR, mode, use_and_name
            )

        operations = {
            "exchange": (2, lambda top: linux.exchange(top + old, top + other)),
            "copy": (3, lambda top: copy(top + old, top + new, mode, size or 1 << 30)),
            "setacl": (2, lambda top: os.setxattr(top + old, kind, acl)),
            "getacl": (2, lambda top: os.getxattr(top + old, kind)),
            "removeacl": (0.5, lambda top: os.removexattr(top + old, kind)),
            "tmpfile": (2, write_unnamed),
            "mkdir": (4, lambda top: os.mkdir(top + new, mode)),
            "mkfifo": (0.5, lambda top: os.mkfifo(top + new, mode)),
            "symlink": (2, lambda top: os.symlink(target, top + new)),
            "link": (2, lambda top: os.link(top + old, top + new, follow_symlinks=False)),
            "rename": (5, lambda top: os.rename(top + old, top + new)),
            "unlink": (5, lambda top: os.unlink(top + old)),
            "rmdir": (3, lambda top: os.rmdir(top + old)),
            "truncate": (2, lambda top: os.truncate(top + old, size)),
            "chmod": (2, lambda top: os.chmod(top + old, mode)),
            "chown": (1, lambda top: os.chown(top + old, *owner, follow_symlinks=False)),
            "utime": (4, set_times),
            "touch": (1, lambda top: os.utime(top + old)),
            "stat": (2, lambda top: describe(os.stat(top + old))),
            "readlink": (0.5, lambda top: os.readlink(top + old)),
            "listdir": (1, lambda top: sorted(os.listdir(top + old + b"/."))),
            "setxattr": (2, lambda top: os.setxattr(top + old, key, value, how)),
            "getxattr": (1, lambda top: os.getxattr(top + old, key)),
            "removexattr": (1, lambda top: os.removexattr(top + old, key)),
        }
        [name] = dice.choices(list(operations), [it[0] for it in operations.values()])
        given = f"{old=} {new=} {other=} {mode=:o} {size=} {owner=} {target=} {key} {how} {steps}"
        return f"{name} {given} {kind} {acl.hex()}", operations[name][1]
