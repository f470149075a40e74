"""Two mounts against a local folder: the same random operations must have the same outcomes.

Each operation goes to the local folder and to one of the mounts. A third process keeps asking both
mounts for attributes, and now and then a mount is paused. These differences are intended:

1. The size of a directory, `st_blocks` and the places of holes are not compared. Each file system has its own.
2. Inode numbers are compared only by which names share one, and listings are sorted.
3. A time of access is compared only just after it was set. On a mount, reading does not move it.
4. A time that a change has moved counts as "recently", since the changes are not simultaneous.
   A file's time must move on the mounts between two surveys if it does in the local folder.
5. A descriptor that stays open is used only under a lock. Otherwise a mount promises others' changes
   only to whoever opens the file afterwards.
6. A directory is listed by way of its `.`, which takes the right to search it. The master asks for that
   right too, since its listings have each entry's attributes.
7. The offset that an append leaves is not compared. FUSE has no way to tell the kernel where it landed.

`--mount-seconds` runs one seed after another for that long, from `--mount-seed` on.
"""

import collections
import contextlib
import fcntl
import hashlib
import itertools
import os
import random
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from cluster import Cluster
from mount.mounting import acting_as, open_folder, paused
from mount.operations import USERS, Drawer, describe, outcome, under_lock

STEPS = 600
KEPT_MAX = 4
POLLER = """
import contextlib, os, sys, time
os.nice(19)
while True:
    for folder, _, names in (it for top in sys.argv[1:] for it in os.walk(top)):
        for name in names:
            with contextlib.suppress(OSError):
                os.lstat(os.path.join(folder, name))
    time.sleep(0.02)"""


@pytest.fixture(scope="module")
def cluster():
    """No server fails here, and a single master answers sooner."""
    with open_folder() as folder, Cluster(folder, chunk=64 << 10) as cluster:
        cluster.tune_masters("--session-timeout", "4s")
        yield cluster


def survey(top):
    """All that the tree holds, by path."""
    nodes, first_names, folders = {}, {}, [b""]
    while folders:
        folder = folders.pop()
        for path in (folder + it for it in sorted(os.listdir(top + folder))):
            found = os.lstat(top + path)
            node = nodes[path] = describe(found)
            node["first name"] = first_names.setdefault(found.st_ino, path)
            if stat.S_ISLNK(found.st_mode):
                node["target"] = os.readlink(top + path)
                continue
            keys = [it for it in os.listxattr(top + path) if it.startswith("user.")]
            node["attributes"] = {it: os.getxattr(top + path, it) for it in keys}
            if stat.S_ISDIR(found.st_mode):
                folders.append(path + b"/")
            elif stat.S_ISREG(found.st_mode):
                with open(top + path, "rb") as file:
                    node["content"] = hashlib.sha1(file.read()).hexdigest()
    return nodes


def file_times(top, nodes):
    files = (path for path, node in nodes.items() if node["mode"].startswith("-"))
    return {path: os.lstat(top + path).st_mtime_ns for path in files}


def brief(value):
    """Keeps long contents out of a failure's message."""
    if isinstance(value, bytes) and len(value) > 300:
        return f"{len(value)} bytes, {hashlib.sha1(value).hexdigest()}"
    return [brief(it) for it in value] if isinstance(value, list) else value


class Comparison:
    def __init__(self, seed, local, mounts, counts):
        self.dice, self.mounts, self.counts = random.Random(seed), mounts, counts
        self.model, *self.tops = (bytes(it / f"{seed}") + b"/" for it in [local, *mounts])
        for top in [self.model, self.tops[0]]:
            os.mkdir(top)
            os.chmod(top, 0o777)
        self.drawer = Drawer(self.dice, self.model)
        self.history = [f"seed {seed}"]
        # Each is a local descriptor, and one on a mount.
        self.kept = []
        # The files' times at the last survey, in the local folder and on the mounts.
        self.times = [{}, {}]

    def expect(self, description, expected, found):
        self.history.append(f"{description} -> {str(brief(expected))[:200]}")
        self.counts["refusals" if isinstance(expected, str) else "successes"] += 1
        assert brief(found) == brief(expected), "\n".join([self.history[0], *self.history[-12:]])

    def operate(self, side, run=outcome):
        (description, operation), user = self.drawer.operation(), self.dice.choice(USERS)
        with acting_as(user):
            expected, found = outcome(operation, self.model), run(operation, self.tops[side])
        self.expect(f"{user=} {side=} {description}", expected, found)

    def operate_while_paused(self, side):
        def run(operation, top):
            with ThreadPoolExecutor() as pool:
                with paused(self.mounts[side]):
                    wait([call := pool.submit(outcome, operation, top)], timeout=0.05)
                return call.result()

        self.counts["short pauses"] += 1
        self.operate(side, run)

    def outlast_session(self, side):
        """Pauses a mount until another process there has lost a lock, while the other mount works."""
        self.counts["long pauses"] += 1
        name = f"lock{self.counts['long pauses']}"
        command = ["flock", self.mounts[side] / name, "cat"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            os.write(holder.stdin.fileno(), b"\n")
            holder.stdout.readline()
            with paused(self.mounts[side]), (self.mounts[1 - side] / name).open() as lock:
                for _ in range(20):
                    self.operate(1 - side)
                fcntl.flock(lock, fcntl.LOCK_EX)

    def keep_open(self, side):
        path, flags = self.drawer.path(), os.O_RDWR | self.dice.choice([0, 0, os.O_APPEND])
        if os.path.isfile(self.model + path):
            self.history.append(f"keep {side=} {path} {flags:o}")
            self.kept.append([os.open(it + path, flags) for it in [self.model, self.tops[side]]])
            self.close_kept(KEPT_MAX)

    def use_kept(self):
        if self.kept:
            files, lock = self.dice.choice(self.kept), self.dice.choice([fcntl.flock, fcntl.lockf])
            steps, use = self.drawer.use()
            self.expect(
                f"kept {files} {steps}", *(outcome(under_lock, it, lock, use) for it in files)
            )

    def close_kept(self, left=0):
        while len(self.kept) > left:
            for file in self.kept.pop(0):
                os.close(file)

    def check_times_moved(self, side, nodes):
        before = self.times
        self.times = [file_times(it, nodes) for it in [self.model, self.tops[side]]]
        for path in before[0].keys() & self.times[0].keys():
            if before[0][path] != self.times[0][path]:
                self.counts["times moved"] += 1
                assert before[1][path] != self.times[1][path], "\n".join(
                    [f"{path} kept its time", self.history[0], *self.history[-26:]]
                )

    def run(self):
        long_pause = self.dice.randrange(STEPS)
        for step in range(STEPS):
            side, draw = self.dice.randrange(2), self.dice.random()
            if step == long_pause:
                self.outlast_session(side)
            elif draw < 0.02:
                self.operate_while_paused(side)
            elif draw < 0.06:
                self.keep_open(side)
            elif draw < 0.16:
                self.use_kept()
            else:
                self.operate(side)
            if step % 25 == 24:
                expected, found = survey(self.model), survey(self.tops[side])
                unequal = [it for it in expected | found if expected.get(it) != found.get(it)]
                assert {it: found.get(it) for it in unequal} == {
                    it: expected.get(it) for it in unequal
                }, "\n".join([self.history[0], *self.history[-26:]])
                self.counts["nodes compared"] += len(expected)
                self.check_times_moved(side, expected)


@contextlib.contextmanager
def polling(tops):
    with subprocess.Popen([sys.executable, "-c", POLLER, *tops]) as poller:
        try:
            yield
            assert poller.poll() is None
        finally:
            poller.kill()


def test_two_mounts_behave_as_one_local_folder(one, other, request):
    first, seconds = map(request.config.getoption, ["--mount-seed", "--mount-seconds"])
    end, counts = time.monotonic() + seconds, collections.Counter()
    for seed in itertools.count(first):
        with open_folder() as local:
            comparison = Comparison(seed, local, [one, other], counts)
            try:
                with polling(comparison.tops):
                    comparison.run()
            finally:
                comparison.close_kept()
        if time.monotonic() > end:
            break
    print(f"seeds {first} to {seed}: {dict(counts)}")
    assert min(counts["successes"], counts["refusals"], counts["nodes compared"]) > STEPS / 10
