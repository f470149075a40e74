"""Commands that read a file while another changes it."""

import os
import random
import select
import signal

import pytest

from support import eventually

OLD, NEW = (random.Random(seed).randbytes(128 << 16) for seed in (1, 2))


@pytest.mark.parametrize(
    ("words", "change"),
    [("cat", "cut"), ("cat", "overwrite"), ("cat", "append"), ("get -", "rewrite")],
)
def test_a_slow_reader_gives_the_file_as_it_was_or_fails(start, run, home, words, change):
    run("put", "-", path := f"{home}/file", input=OLD)
    reader = start(words.split()[0], path, *words.split()[1:], bufsize=0)
    first = reader.stdout.read(1)
    if change in ("cut", "rewrite"):
        run("truncate", path, "--size", str(len(OLD) // 2 if change == "cut" else 0))
    if change in ("rewrite", "overwrite"):
        run("write", path, "--offset", "0", input=NEW)
    if change == "append":
        run("append", path, input=b"more\n")
    rest, errors = reader.communicate()
    if change == "append":
        assert (reader.returncode, first + rest == OLD) == (0, True), errors
    else:
        assert reader.returncode == 1
        assert b"truncated or overwritten while it was being read" in errors


def test_put_fails_if_its_source_is_cut_meanwhile(start, run, cluster, home, tmp_path):
    (source := tmp_path / "sparse").touch()
    os.truncate(source, 1 << 40)
    before = cluster.report("status")["chunks"]
    put = start("put", source, f"{home}/copy")
    eventually("it is under way", lambda: cluster.report("status")["chunks"] > before)
    os.truncate(source, 0)
    assert b"changed while it was being read" in put.communicate()[1]
    assert (put.returncode, run("ls", home)) == (1, "")


def has_something(*pipes):
    return eventually("it prints", lambda: select.select(pipes, [], [], 0)[0], patience=30)


def test_tail_from_beyond_the_end_skips_nothing(start, run, home):
    run("append", path := f"{home}/log", input=b"first\n")
    tail = start("tail", "-f", "--offset", "147", path)
    has_something(tail.stderr)
    assert b"has only 6 bytes" in tail.stderr.readline()
    run("append", path, input=b"second\n")
    assert tail.stdout.read(13) == b"first\nsecond\n"


def test_tail_misses_nothing_of_a_file_that_is_cut_and_grows_again(start, run, home):
    run("append", path := f"{home}/log", input=b"old\n")
    tail = start("tail", "-f", path)
    assert tail.stdout.readline() == b"old\n"
    tail.send_signal(signal.SIGSTOP)
    run("truncate", path, "--size", "0")
    run("append", path, input=b"a longer line\n")
    tail.send_signal(signal.SIGCONT)
    assert tail.stdout.readline() == b"a longer line\n"
