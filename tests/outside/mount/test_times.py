"""A file's time is that of its last write, whenever its writer closes it."""

import os
import time
from functools import partial

import pytest

from mount.mounting import shell
from support import eventually

# A tiny file, and one with a chunk.
SIZES = [10, 9000]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_closing_does_not_move_the_time_so_make_sees_a_newer_source(one, other, mode, size):
    (one / "Makefile").write_text("out: in\n\t@echo stale\n")
    with (one / "out").open(mode, buffering=0) as out:
        out.write(b"a" * size)
        began = time.time_ns()
        out.write(b"b")
        os.fsync(out.fileno())
        synced = (other / "out").stat().st_mtime_ns
        (one / "in").write_text("newer")
    assert began <= synced == (other / "out").stat().st_mtime_ns
    assert shell("make --silent", other.path) == "stale\n"


@pytest.mark.parametrize("size", SIZES)
def test_a_time_that_another_mount_has_set_since_the_last_write_stays(
    cluster, home, one, other, size
):
    with (one / "out").open("ab", buffering=0) as out:
        out.write(b"a" * size)
        os.fsync(out.fileno())
        os.utime(other / "out", (5, 5))
    chunks = partial(cluster.report, "locate", f"{home}/out")
    eventually("it is closed", lambda: not any(it["open"] for it in chunks()["chunks"]))
    assert [(it / "out").stat().st_mtime for it in [one, other]] == [5, 5]


def test_rsync_copies_a_file_again_that_its_open_writer_has_overwritten(one, other, tmp_path):
    copy = f"rsync -a --modify-window=-1 file {tmp_path}; head -c1 {tmp_path}/file"
    with (one / "file").open("wb", buffering=0) as file:
        for letter in "abc":
            os.pwrite(file.fileno(), letter.encode() * 9000, 0)
            os.fsync(file.fileno())
            assert shell(copy, other.path) == letter
