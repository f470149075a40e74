"""Random commands, each run against the cluster and by coreutils against a local folder.

After each one, the statuses, the kinds of error, the output and both trees must agree: in names,
kinds, bytes, modes, the targets of links, and which command last moved each file's time.
`GFS_TEST_SEED=N` tries other commands, and `GFS_TEST_SECONDS=N` goes on for that long.

The intended differences, which `counterpart` and `are_alike` allow for:

1. With `-r`, the destination is the copy itself unless it ends in `/`, `.` or `..`, and its missing
   parents are made. So the same command can be run again.
2. With `-r`, a link that is named on the command line is followed, as by `cp -H`. A copy of the link
   alone would hold none of the data.
3. With `-r`, a file replaces a link inside the copy, where `cp` writes through it. The link may have
   come from an earlier copy, and lead anywhere.
4. `gfs rm` removes an empty directory, as `rm -d` does. Nothing is lost by that.
5. `gfs rm -r link/` is refused, where `rm` empties the directory and then fails.
6. `gfs mv -n` fails if the name is taken, so that a script learns that nothing moved.
7. A refusal that has two true causes may name the other one. `are_alike` says which.
8. `gfs rm -r` removes a tree in one step. `rm` stops half way if its path leads through a link in the tree.
9. A copy is not tried if a link in it would replace its own target. `cp` follows the link from its source
   to decide that, and gfs from its destination, where the file would be lost.

No hard links are made. A copy replaces a file in one step, so its other names keep the old bytes.
"""

import itertools
import json
import os
import random
import re
import stat
import subprocess
import time

import pytest

import gfs
from mount.mounting import open_folder
from support import GFS

SEED = int(os.environ.get("GFS_TEST_SEED", "0"))
SECONDS = float(os.environ.get("GFS_TEST_SECONDS", "0"))
ROUNDS, STEPS = 5, 80

NAMES = [
    b"a",
    b"b",
    b"x1",
    b"x[1]",
    b"*",
    b"{a,b}",
    b"-r",
    b"#1",
    b" \n\\",
    b"\xff\xc3\xa9",
    b"...",
]
NAMES += [b"n" * 255]
MODES = [0o600, 0o644, 0o666, 0o755, 0o777, 0o400, 0o550, 0o1777, 0]
SIZES = [0, 1, 100, 4096, 4097, 70_000]

# The first that matches a line counts.
ERRORS = {
    "needs -r": "-r not specified|Copy it with",
    "dangling": "through (a )?dangling",
    "same file": "are the same file",
    "into itself": "subdirectory of itself|into itself|cyclic symbolic link",
    "dots": r"refusing to remove|resource busy|ends in \. or \.\.",
    "ENAMETOOLONG": "name too long|at most 255 bytes",
    "ELOOP": "too many levels",
    "ENOTDIR": "not a directory|overwrite non-directory",
    "EISDIR": "is a directory|overwrite directory",
    "ENOTEMPTY": "not empty",
    "EEXIST": "file exists|already exists",
    "ENOENT": "no such (file|directory)|operate on dangling",
}


def are_alike(found, expected, operands):
    source, destination = operands[0], operands[-1]
    # A link with a slash after it is no directory, and cannot be moved onto one above it either.
    if (
        len(operands) == 2
        and source.endswith(b"/")
        and (found, expected) == ({"ENOTDIR"}, {"ENOTEMPTY"})
    ):
        return os.path.islink(source.rstrip(b"/"))
    # `cp` and `mv` say that a missing directory is no directory.
    if destination.endswith(b"/") and (found, expected) == ({"ENOENT"}, {"ENOTDIR"}):
        return True
    is_about_operands = found in ({"dots"}, {"into itself"}, {"same file"}) and len(expected) == 1
    # What is in the way of a directory exists, and may be a link that loops or leads to the source.
    in_the_way = {"ENOTDIR", "EEXIST", "ELOOP", "same file"}
    is_no_directory = "ENOTDIR" in found | expected and found ^ expected <= in_the_way
    return found == expected or is_about_operands or is_no_directory


def errors_in(text):
    lines = text.decode(errors="replace").splitlines()
    return {
        next((kind for kind, words in ERRORS.items() if re.search(words, line, re.I)), line)
        for line in lines
        if "could not be copied" not in line
    }


def last_name(path):
    name = path.rstrip(b"/").rpartition(b"/")[2]
    return b"" if name in (b".", b"..") else name


def copy_of(source, destination):
    """The path of the copy that `-r` makes of a directory."""
    if destination.endswith(b"/") or not last_name(destination):
        destination += b"/" + last_name(source)
    return re.sub(rb"(/\.?)+$", b"", destination)


def entries_of(top):
    """The path of all that is below `top`, with each directory before what it holds."""
    for name in sorted(os.listdir(top)):
        yield name
        if stat.S_ISDIR(os.lstat(path := top + b"/" + name).st_mode):
            yield from (name + b"/" + below for below in entries_of(path))


def local_tree(top):
    for name in entries_of(top):
        found = os.lstat(path := top + b"/" + name)
        kind, content = "directory", None
        if stat.S_ISLNK(found.st_mode):
            kind, content = "symlink", os.readlink(path)
        elif stat.S_ISREG(found.st_mode):
            with open(path, "rb") as file:
                kind, content = "file", file.read()
        yield name, kind, stat.S_IMODE(found.st_mode), content, found.st_mtime_ns


def exact(entry, key):
    return bytes.fromhex(entry[f"{key}_hex"]) if f"{key}_hex" in entry else entry[key].encode()


class Round:
    """`remote` is both a directory of the cluster and the local folder that stands for it, so that an
    absolute link means the same in both. `ours` and `theirs` are the user's files on each side."""

    def __init__(self, cluster, client, folder, seed):
        self.cluster, self.client, self.dice = cluster, client, random.Random(seed)
        self.remote, self.ours, self.theirs = (
            os.fsencode(folder / name / "top") for name in ("remote", "ours", "theirs")
        )
        for top in (self.remote, self.ours, self.theirs):
            os.makedirs(top)
        client.mkdir(self.remote, parents=True)
        self.names = self.dice.sample(NAMES, 4)
        self.history, self.first_seen, self.contents = [f"seed {seed}"], {}, {}

    def path_in(self, top, exists):
        """A relative path, most often of something that is there or in a directory that is."""
        dice = self.dice
        path = dice.choice([b".", *entries_of(top)])
        if dice.random() > exists:
            if not os.path.isdir(top + b"/" + path) and dice.random() < 0.8:
                path = os.path.dirname(path) or b"."
            path += b"/" + dice.choice(self.names)
        while dice.random() < 0.2:
            path += b"/" + dice.choice([b"", b".", b"..", b"m" * 256, *self.names])
        return path

    def change_local_files(self):
        dice, path = self.dice, self.path_in(self.ours, exists=0.2)
        if not is_inside(self.ours, path):
            return
        mode, data = dice.choice(MODES), dice.randbytes(dice.choice(SIZES))
        moment = dice.randrange(-(10**18), 10**18)
        steps = dice.choices([b"..", b".", *self.names, *self.names], k=dice.choice([1, 1, 2]))
        target = dice.choice([b"", b"", b"", self.remote + b"/"]) + b"/".join(steps)

        def write(path):
            with open(path, "wb") as file:
                file.write(data)
            os.chmod(path, mode)
            os.utime(path, ns=(moment, moment))

        make_folder, link = lambda it: os.mkdir(it, mode), lambda it: os.symlink(target, it)
        change = dice.choice([write, make_folder, link])
        try:
            change(self.ours + b"/" + path)
        except OSError:
            return
        change(self.theirs + b"/" + path)

    def draw_command(self):
        """The name, the flags and the operands. Those in the cluster are absolute."""
        dice = self.dice

        def local(exists):
            return b"./" + self.path_in(self.ours, exists)

        def remote(exists):
            return self.remote + b"/" + self.path_in(self.remote, exists)

        return dice.choice(
            [
                ("put", [], [local(0.9), remote(0.4)]),
                ("put", ["-r"], [local(0.9), remote(0.4)]),
                ("get", [], [remote(0.9), local(0.4)]),
                ("get", ["-r"], [remote(0.9), local(0.4)]),
                ("mv", [], [remote(0.9), remote(0.5)]),
                ("mv", [dice.choice(["-T", "-n"])], [remote(0.9), remote(0.5)]),
                ("rm", dice.choice([[], ["-r"]]), [remote(0.8)]),
                dice.choice(
                    [
                        ("cat", [], [remote(0.8)]),
                        ("mkdir", dice.choice([[], ["-p"]]), [remote(0.2)]),
                        (
                            "chmod",
                            [*dice.choice([[], ["-R"]]), f"{dice.choice(MODES):o}"],
                            [remote(0.9)],
                        ),
                    ]
                ),
            ]
        )

    def is_safe(self, name, operands):
        """Coreutils must touch nothing outside their folders, and the tops must stay."""
        tops = [self.remote if it.startswith(b"/") else self.theirs for it in operands]
        if name in ("put", "get", "mv"):
            inner = operands[1] + b"/" + last_name(operands[0])
            tops, operands = [*tops, tops[1]], [*operands, inner]
        if not all(map(is_inside, tops, operands)):
            return False
        if name in ("put", "get") and self.has_link_over_target(*operands[:2]):
            return False
        is_small = all(len(list(entries_of(top))) < 60 for top in tops)
        moves_top = name in ("mv", "rm") and os.path.realpath(operands[0]) == self.remote
        return not moves_top and (is_small or name == "rm")

    def has_link_over_target(self, source, destination):
        copy = os.path.join(self.theirs, copy_of(source, destination))
        source = os.path.join(self.theirs, source)
        for name in entries_of(source) if os.path.isdir(source) else []:
            link, old = source + b"/" + name, copy + b"/" + name
            if os.path.islink(link) and os.path.exists(old) and not os.path.islink(old):
                ends = [link, os.path.join(os.path.dirname(old), os.readlink(link))]
                if os.path.realpath(old) in map(os.path.realpath, ends):
                    return True
        return False

    def counterpart(self, name, flags, operands, run):
        """Does with coreutils what the command is meant to do."""
        source, destination = operands[0], operands[-1]
        if name in ("put", "get"):
            if not flags or not os.path.isdir(os.path.join(self.theirs, source)):
                return run("cp", "--", source, destination)
            if not os.path.lexists(copy := os.path.join(self.theirs, copy_of(source, destination))):
                made = run("mkdir", "-p", os.path.dirname(copy))
                if made.returncode:
                    return made
            # A link that leads to the copy may be among those that are replaced.
            copy = os.path.realpath(copy) if os.path.isdir(copy) else copy
            remove_links_under_files(os.path.join(self.theirs, source), copy)
            return run("cp", "-r", source + b"/.", copy)
        if name == "rm":
            if not (source.endswith(b"/") and os.path.islink(source.rstrip(b"/"))):
                is_tree = last_name(source) and os.path.isdir(source) and not os.path.islink(source)
                return run("rm", *flags, "-d", os.path.realpath(source) if is_tree else source)
            # `rm -d` looks into the link's target first. The kernel's refusal does not depend on that.
            done = run("rm", "-d", source)
            done.stderr = done.stderr.replace(b"Directory not empty", b"Not a directory")
            return done
        # `mv -n` may find the name taken before it looks at a source that cannot be reached.
        if flags == ["-n"] and not os.path.lexists(source):
            return run("mv", *operands)
        if flags == ["-n"]:
            done = run("mv", "-nv", *operands)
            if not done.returncode and not done.stdout:
                done.returncode, done.stderr = 1, b"File exists"
            done.stdout = b""
            return done
        return run(name, *flags, *operands)

    def cluster_tree(self):
        for entry in self.cluster.report("ls", "-R", os.fsdecode(self.remote)):
            path, content = exact(entry, "path"), None
            if entry["kind"] == "symlink":
                content = exact(entry, "target")
            elif entry["kind"] == "file":
                if (version := (entry["id"], entry["modified"])) not in self.contents:
                    self.contents[version] = self.client.get(path)
                content = self.contents[version]
            name = path.removeprefix(self.remote + b"/")
            yield name, entry["kind"], int(entry["mode"], 8), content, entry["modified"]

    def dated(self, side, tree):
        """Has each file's time as the number of the step at which its side first had that time."""
        seen = self.first_seen.setdefault(side, {})
        return {
            name: (
                kind,
                oct(mode),
                hash(content),
                kind == "file" and seen.setdefault(when, len(self.history)),
            )
            for name, kind, mode, content, when in tree
        }

    def step(self):
        """Tells whether the command succeeded."""
        while True:
            name, flags, operands = self.draw_command()
            if self.is_safe(name, operands):
                break
        umask = self.dice.choice([0o022, 0o022, 0o077, 0o002, 0o027])
        self.history.append(f"umask {umask:03o}; {name} {flags} {operands}")
        options = {
            "capture_output": True,
            "umask": umask,
            "env": {**self.cluster.env, "LC_ALL": "C"},
        }
        ours = subprocess.run([GFS, name, *flags, *operands], cwd=self.ours, **options)
        theirs = self.counterpart(
            name, flags, operands, lambda *words: subprocess.run(words, cwd=self.theirs, **options)
        )
        story = "\n".join(
            [self.history[0], *self.history[1:][-3:], str(ours.stderr), str(theirs.stderr)]
        )
        assert (ours.returncode, ours.stdout) == (theirs.returncode, theirs.stdout), story
        found, expected = errors_in(ours.stderr), errors_in(theirs.stderr)
        assert are_alike(found, expected, operands), story
        for sides in [
            {"cluster": self.cluster_tree(), "remote": local_tree(self.remote)},
            {"ours": local_tree(self.ours), "theirs": local_tree(self.theirs)},
        ]:
            found, expected = itertools.starmap(self.dated, sides.items())
            assert found == expected, story
        return ours.returncode == 0

    def play(self):
        for step in range(STEPS):
            for _ in range(20 if step == 0 else step % 2):
                self.change_local_files()
            yield self.step()


def is_inside(top, path):
    """Whether the path stays below `top` at each of its names."""
    names = os.path.join(top, path).removeprefix(top).split(b"/")
    prefixes = (top + b"/".join(names[: count + 1]) for count in range(len(names)))
    return all((os.path.realpath(it) + b"/").startswith(top + b"/") for it in prefixes)


def remove_links_under_files(source, copy):
    for name in os.listdir(source):
        mode, below = os.lstat(source + b"/" + name).st_mode, copy + b"/" + name
        if stat.S_ISREG(mode) and os.path.islink(below):
            os.unlink(below)
        elif stat.S_ISDIR(mode) and not os.path.islink(below):
            remove_links_under_files(source + b"/" + name, below)


@pytest.mark.skipif(
    os.getuid() != 0, reason="the local folders get modes that shut out their owner"
)
def test_the_commands_do_what_coreutils_do(cluster):
    end, outcomes, mismatches = time.monotonic() + SECONDS, [], 0
    with gfs.Client(cluster.config) as client:
        for number in itertools.count():
            if number >= ROUNDS and time.monotonic() > end:
                break
            with open_folder() as folder:
                try:
                    outcomes += Round(cluster, client, folder, SEED + number).play()
                except AssertionError as mismatch:
                    print(mismatch, flush=True)
                    mismatches += 1
                client.remove(folder, recursive=True, purge=True)
    print(json.dumps({"rounds": number, "commands": len(outcomes), "succeeded": sum(outcomes)}))
    assert mismatches == 0
    assert 0.2 < sum(outcomes) / len(outcomes) < 0.9
