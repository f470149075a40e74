"""The same random calls on `gfs://` and on a local folder, with the same paths on both sides.

GFS_DIFFERENTIAL_SECONDS makes it run that long, and GFS_DIFFERENTIAL_SEED names the first seed.
"""

import itertools
import os
import random
import shutil
import stat
import time
from functools import partial
from glob import has_magic
from pathlib import PurePath

import pytest

from cluster import CHUNK
from local_twin import INTENDED_ERRORS, Intended, error_name

SEEDS, STEPS = 6, 120
NAMES = [*"aaabbc", "x1", "x[1]", "*", "q?", "é \n", "\udcff", "#1", "-{a,b}", "n" * 255]
ODD_NAMES = [".", "..", "n" * 256]
# A time that a test has set lies before this, in 2020.
RECENT_NS = 1_600_000_000 * 10**9


def shown_time(ns):
    return ns if ns < RECENT_NS else "recent"


def local_tree(top):
    found = {}
    for entry in os.scandir(top):
        status = entry.stat(follow_symlinks=False)
        if entry.is_symlink():
            found[entry.path] = ("link", os.readlink(entry))
        elif entry.is_dir():
            found |= {entry.path: ("directory", stat.S_IMODE(status.st_mode)), **local_tree(entry)}
        else:
            with open(entry, "rb") as file:
                facts = (
                    stat.S_IMODE(status.st_mode),
                    shown_time(status.st_mtime_ns),
                    digest(file.read()),
                )
            found[entry.path] = ("file", *facts)
    return found


def cluster_tree(client, top):
    found = {}
    for entry in client.scandir(top):
        path, it = f"{top}/{entry.name}", entry.metadata
        if it.is_symlink:
            found[path] = ("link", client.readlink(path))
        elif it.is_dir:
            found |= {path: ("directory", it.mode), **cluster_tree(client, path)}
        else:
            found[path] = ("file", it.mode, shown_time(it.modified_ns), digest(client.get(path)))
    return found


def digest(value):
    """What both sides must agree on, in a form that is short enough to read."""
    if isinstance(value, bytes) and len(value) > 40:
        return len(value), hash(value)
    if isinstance(value, dict) and "ino" in value:
        facts = {key: value.get(key) for key in ("name", "type", "islink", "destination")}
        facts["mode"] = stat.S_IMODE(value["mode"])
        if value["type"] == "file":
            facts |= {"size": value["size"], "mtime": shown_time(round(value["mtime"]) * 10**9)}
        return facts
    if isinstance(value, dict):
        return {key: digest(it) for key, it in value.items()}
    return [digest(it) for it in value] if isinstance(value, list | tuple) else value


def outcome(call):
    try:
        return "gave", digest(call())
    except (OSError, ValueError) as error:
        return "raised", error_name(error)


class Side:
    """The cluster or the local disk."""

    def __init__(self, fs, scratch, *, open, symlink, utime):
        self.fs, self.scratch = fs, scratch
        self.open, self.symlink, self.utime = open, symlink, utime


class Run:
    def __init__(self, seed, fs, folder):
        self.chance = random.Random(seed)
        self.top, self.client, self.twin = str(folder / "top"), fs.client, Intended()
        os.makedirs(self.top)
        self.client.mkdir(self.top, parents=True)
        self.ours = Side(
            fs,
            folder / "ours",
            open=fs.client.open,
            symlink=fs.client.symlink,
            utime=fs.client.utime,
        )
        self.local = Side(
            self.twin, folder / "local", open=open, symlink=os.symlink, utime=os.utime
        )
        self.tree = {}
        self.uploads = self.make_uploads(folder / "uploads")

    def make_uploads(self, folder):
        """What `put` chooses from."""
        for name, mode in [("d[1]/x[1]", 0o600), ("d[1]/x1", 0o777), ("d1/a", 0o640)]:
            (folder / name).parent.mkdir(mode | 0o700, parents=True, exist_ok=True)
            (folder / name).write_bytes(self.data())
            (folder / name).chmod(mode)
        for name, target in [("d1/b", "../d[1]"), ("d1/c", "a"), ("d[1]/loop", ".")]:
            (folder / name).symlink_to(target)
        return [*sorted(map(str, folder.rglob("*"))), f"{folder}/d?/x*", f"{folder}/none"]

    def step(self):
        """Returns whether the call succeeded."""
        kind = self.chance.choice(CALLS)
        said, call = kind(self)
        ours, local = outcome(partial(call, self.ours)), outcome(partial(call, self.local))
        said = f"{kind.__name__} {said!r}".replace(self.top, "").replace("n" * 254, "n…")
        is_intended = ours[0] == local[0] == "raised" and any(
            local[1] == theirs and ours[1] in instead for theirs, instead, _ in INTENDED_ERRORS
        )
        assert ours == local or is_intended, said
        if kind is not Run.look:
            before, self.tree = self.tree, cluster_tree(self.client, self.top)
            if local[0] == "raised":
                made = local_tree(self.top).keys() - before.keys() - self.tree.keys()
                self.twin.tidy_after_failure(made)
            assert self.tree == local_tree(self.top), said
            self.prune()
        return ours[0] == "gave"

    def is_inside(self, path):
        names = path[len(self.top) :].split("/")
        places = (os.path.realpath(self.top + "/".join(names[: n + 1])) for n in range(len(names)))
        return all(f"{it}/".startswith(f"{self.top}/") for it in places)

    def prune(self):
        """No call may reach the rest of the local disk, and the tree must stay small."""
        links = [path for path, facts in self.tree.items() if facts[0] == "link"]
        doomed = [it for it in links if not self.is_inside(it)]
        if not doomed and len(self.tree) > 25:
            doomed = [self.chance.choice(sorted(self.tree))]
        for path in doomed[:1]:
            self.twin.rm(path, recursive=True)
            self.client.remove(path, recursive=True, purge=True)
            self.tree = local_tree(self.top)
            self.prune()

    def names(self, count):
        return [
            self.chance.choice(ODD_NAMES if self.chance.random() < 0.08 else NAMES)
            for _ in range(count)
        ]

    def path(self, more=(0, 0, 0, 1, 1, 2)):
        """It has no dots at its end, which `test_links.py` tries."""
        while True:
            count = self.chance.choice(more)
            starts = [
                it
                for it, facts in sorted(self.tree.items())
                if not count or facts[0] != "file" or self.chance.random() < 0.1
            ]
            start = self.chance.choice([self.top, *starts])
            path = "/".join([start, *self.names(count)])
            if path != self.top and not path.endswith(".") and self.is_inside(path):
                # `new/../new` is missing until its own parent is made.
                above = {os.path.realpath(it) for it in PurePath(path).parents}
                if os.path.lexists(path) or os.path.realpath(path) not in above:
                    return path

    def new_path(self):
        return self.path((0, 1, 1, 1, 2, 3))

    def data(self):
        scale = self.chance.choice([10, 10, 10, 3000, 3000, 9000, 100_000, CHUNK // 2])
        return self.chance.randbytes(self.chance.randrange(scale))

    def look(self):
        path, depth = self.path(), self.chance.choice([None, None, 1, 2])
        pattern = os.path.dirname(path) + self.chance.choice(["/*", "/**", "/*/?", "/x[1]"])
        name, call = self.chance.choice(
            [
                *((it, lambda fs, it=it: getattr(fs, it)(path)) for it in ASKED_OF_A_PATH),
                ("ls", lambda fs: sorted(fs.ls(path, detail=False))),
                ("ls -l", lambda fs: {it["name"]: it for it in fs.ls(path, detail=True)}),
                ("find", lambda fs: fs.find(path, depth)),
                ("find directories", lambda fs: fs.find(path, depth, withdirs=True)),
                ("find for pyarrow", lambda fs: fs.find(path, depth, True, True, follow=True)),
                (
                    "walk",
                    lambda fs: {at: (sorted(d), sorted(f)) for at, d, f in fs.walk(path, depth)},
                ),
                ("glob", lambda fs: fs.glob(pattern)),
                ("range", lambda fs: fs.cat_file(path, -7, None) + fs.head(path, 5)),
            ]
        )
        return (name, path, depth, pattern), lambda side: call(side.fs)

    def pipe(self):
        path, data = self.new_path(), self.data()
        return (path, len(data)), lambda side: side.fs.pipe_file(path, data)

    def write_text(self):
        path, mode = self.new_path(), self.chance.choice("wwaax")
        encoding = self.chance.choice(["utf-8", "utf-8-sig", "utf-16"])
        lines = "é line\n" * self.chance.choice([0, 1, 1, 700, 45_000])

        def call(side):
            with side.fs.open(path, mode, encoding=encoding) as file:
                return file.write(lines), file.tell()

        return (path, mode, encoding, len(lines)), call

    def use_file(self):
        path = self.path()
        mode = self.chance.choice(["rb", "rb+", "wb", "wb+", "ab", "ab+", "xb", "xb+"])
        steps = [self.file_step() for _ in range(self.chance.randrange(12))]

        def call(side):
            with side.open(path, mode) as file:
                results = []
                for name, *arguments in steps:
                    results.append(outcome(partial(getattr(file, name), *arguments)))
                    if side is self.local:
                        # The built-in file is wrong about its position while it holds appends.
                        file.flush()
                return results, file.tell()

        return (path, mode, digest(steps)), call

    def file_step(self):
        size = len(data := self.data())
        return self.chance.choice(
            [
                *[("write", data)] * 3,
                *[("seek", size), ("seek", 0), ("seek", -3, os.SEEK_END), ("seek", 2, os.SEEK_CUR)],
                *[("read", size), ("read",), ("readline",), ("tell",), ("flush",)],
                *[("truncate", size), ("truncate",)],
            ]
        )

    def make_directory(self):
        path, flag = self.new_path(), self.chance.random() < 0.5
        name = self.chance.choice(["mkdir", "makedirs"])
        return (name, path, flag), lambda side: getattr(side.fs, name)(path, flag)

    def link(self):
        path, other = self.path((1,)), self.path()
        relative = os.path.relpath(other, os.path.dirname(path))
        target = self.chance.choice([other, relative, relative, "/".join(self.names(2)), ".", ".."])
        return (target, path), lambda side: side.symlink(target, path)

    def remove(self):
        path, recursive = self.source(), self.chance.random() < 0.4
        if self.chance.random() < 0.2:
            return ("rmdir", path), lambda side: side.fs.rmdir(path)
        return (path, recursive), lambda side: side.fs.rm(path, recursive=recursive)

    def source(self):
        """A pattern is in its last name, if at all."""
        while has_magic(os.path.dirname(path := self.path())) and not os.path.lexists(path):
            pass
        return path

    def move(self):
        while has_magic(source := self.path()) and not os.path.lexists(source):
            pass
        # Of two faults, either may be reported.
        target = self.new_path() if os.path.lexists(source) else f"{self.top}/new/er"
        return (source, target), lambda side: side.fs.mv(source, target)

    def copy(self):
        name, recursive = self.chance.choice(["copy", "put"]), self.chance.random() < 0.6
        source = self.source() if name == "copy" else self.chance.choice(self.uploads)
        source, target = source + self.chance.choice(["", "", "/"]), self.new_path()

        def call(side):
            if name == "put" and side is self.ours:
                return side.fs.put(source, target, recursive=recursive)
            return side.fs.copy(source, target, recursive=recursive, on_error="raise")

        return (name, source, target, recursive), call

    def get(self):
        source, target = self.source(), self.chance.choice(["", "/", "/new", "/new/er"])

        def call(side):
            side.scratch.mkdir()
            try:
                get = side.fs.get if side is self.ours else partial(side.fs.copy, on_error="raise")
                get(source, f"{side.scratch}{target}", recursive=True)
                return {
                    os.path.relpath(at, side.scratch): it
                    for at, it in local_tree(side.scratch).items()
                }
            finally:
                shutil.rmtree(side.scratch)

        return (source, target), call

    def set_mode(self):
        path, mode = self.path(), self.chance.choice([0o700, 0o750, 0o755, 0o777])
        mode &= 0o777 if os.path.isdir(path) or self.chance.random() < 0.3 else 0o666
        return (path, mode), lambda side: side.fs.chmod(path, mode)

    def set_time(self):
        path, ns = self.path(), self.chance.randrange(-RECENT_NS // 4, RECENT_NS)
        return (path, ns), lambda side: side.utime(path, ns=(0, ns))

    def touch(self):
        path, truncate = self.new_path(), self.chance.random() < 0.5
        return (path, truncate), lambda side: side.fs.touch(path, truncate=truncate)

    def set_umask(self):
        os.umask(mask := self.chance.choice([0o022, 0o022, 0o077, 0o002]))
        return mask, lambda side: None


ASKED_OF_A_PATH = ["exists", "lexists", "isdir", "isfile", "islink", "info", "cat_file"]
CALLS = [
    *[Run.look] * 10,
    *[Run.pipe, Run.use_file, Run.make_directory, Run.link, Run.copy, Run.set_time] * 2,
    *[Run.write_text, Run.remove, Run.move, Run.get, Run.set_mode, Run.touch, Run.set_umask],
]


def seeds():
    first = int(os.environ.get("GFS_DIFFERENTIAL_SEED", 0))
    if seconds := os.environ.get("GFS_DIFFERENTIAL_SECONDS"):
        end = time.monotonic() + float(seconds)
        return itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(first))
    return range(first, first + SEEDS)


@pytest.mark.usefixtures("umask")
def test_random_calls_have_the_results_of_a_local_disk(fs, tmp_path):
    calls = successes = 0
    for seed in seeds():
        os.umask(0o022)
        run = Run(seed, fs, folder := tmp_path.resolve() / str(seed))
        for step in range(STEPS):
            try:
                successes += run.step()
            except Exception as error:
                error.add_note(f"At step {step} of GFS_DIFFERENTIAL_SEED={seed}.")
                raise
        calls += STEPS
        shutil.rmtree(folder)
        fs.client.remove(folder, recursive=True, purge=True)
    print(f"{calls} calls, of which {successes} succeeded")
    assert calls / 2 < successes < calls
