"""flock and fcntl locks between mounts."""

import errno
import fcntl
import itertools
import mmap
import os
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from mount.mounting import paused
from mount.program import Program
from support import eventually


def takes(lock, file, mode, *extent):
    try:
        lock(file, mode | fcntl.LOCK_NB, *extent)
    except BlockingIOError:
        return False
    return True


@pytest.fixture
def files(one, other):
    (one / "file").write_bytes(b"0" * 10_000)
    with (
        (one / "file").open("rb+", buffering=0) as first,
        (other / "file").open("rb+", buffering=0) as second,
    ):
        yield first, second


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_shared_and_exclusive_locks_meet_as_on_a_local_disk(files, lock):
    first, second = files
    assert takes(lock, first, fcntl.LOCK_SH) and takes(lock, second, fcntl.LOCK_SH)
    assert not takes(lock, first, fcntl.LOCK_EX)
    lock(second, fcntl.LOCK_UN)
    assert takes(lock, first, fcntl.LOCK_EX) and not takes(lock, second, fcntl.LOCK_SH)
    assert takes(fcntl.flock if lock is fcntl.lockf else fcntl.lockf, second, fcntl.LOCK_EX)
    first.close()
    lock(second, fcntl.LOCK_EX)


def test_ranges_are_locked_and_reported(files):
    first, second = files
    fcntl.lockf(first, fcntl.LOCK_EX, 30, 10)
    fcntl.lockf(first, fcntl.LOCK_UN, 10, 20)
    assert [takes(fcntl.lockf, second, fcntl.LOCK_SH, 10, at) for at in range(0, 50, 10)] == [
        True,
        False,
        True,
        False,
        True,
    ]
    found = fcntl.fcntl(second, fcntl.F_GETLK, struct.pack("hhqqi", fcntl.F_RDLCK, 0, 25, 0, 0))
    assert struct.unpack("hhqqi", found)[:4] == (fcntl.F_WRLCK, 0, 30, 10)


def test_a_counter_in_cached_pages_loses_no_step_under_locks(files):
    def count(file, by_mapping):
        with mmap.mmap(file.fileno(), 10_000) as pages:
            for _ in range(50):
                fcntl.flock(file, fcntl.LOCK_EX)
                if by_mapping:
                    pages[:6] = b"%06d" % (int(pages[:6]) + 1)
                else:
                    os.pwrite(file.fileno(), b"%06d" % (int(os.pread(file.fileno(), 6, 0)) + 1), 0)
                fcntl.flock(file, fcntl.LOCK_UN)

    with ThreadPoolExecutor() as pool:
        list(pool.map(count, files, [True, False]))
    fcntl.flock(files[0], fcntl.LOCK_SH)
    assert files[0].read(6) == b"000100"


def test_a_close_drops_no_lock_of_the_next_descriptor(one, files):
    whole = struct.pack("hhqqi", fcntl.F_WRLCK, 0, 0, 0, 0)
    for _ in range(100):
        with (one / "file").open("rb+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            fcntl.fcntl(file, fcntl.F_OFD_SETLKW, whole)
            assert not takes(fcntl.flock, files[1], fcntl.LOCK_EX)
            assert not takes(fcntl.lockf, files[1], fcntl.LOCK_EX)


def test_two_mounts_that_lock_in_a_loop_take_turns(files):
    turns = []

    def take_turns(file):
        while len(turns) < 30:
            fcntl.flock(file, fcntl.LOCK_EX)
            turns.append(file)
            subprocess.run(["sync", file.name], check=True)
            fcntl.flock(file, fcntl.LOCK_UN)

    with ThreadPoolExecutor() as pool:
        list(pool.map(take_turns, files))
    # One may have a few turns before the other has begun.
    assert sum(one is not other for one, other in itertools.pairwise(turns)) >= 15


def test_one_of_two_that_wait_for_each_other_hears_of_the_deadlock(one, other, files):
    with Program(one.path) as first, Program(other.path) as second:
        for byte, program in enumerate([first, second]):
            program.run(f"file = open('file', 'rb+'); fcntl.lockf(file, fcntl.LOCK_EX, 1, {byte})")
        for byte, program in enumerate([second, first]):
            program.begin(f"fcntl.lockf(file, fcntl.LOCK_EX, 1, {byte})")

        def finish(program):
            result = program.result()
            program.run("file.close()")
            return result

        with ThreadPoolExecutor() as pool:
            assert set(pool.map(finish, [first, second])) == {None, errno.errorcode[errno.EDEADLK]}


def test_a_reader_whose_timer_rings_all_the_time_passes_a_waiting_writer(one, other, files):
    fcntl.flock(files[0], fcntl.LOCK_SH)
    with Program(other.path) as writer, Program(one.path) as reader:
        reader.run("import signal; signal.signal(signal.SIGALRM, lambda *_: None)")
        writer.run("file = open('file')")
        writer.begin("fcntl.flock(file, fcntl.LOCK_EX)")
        reader.run("signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1); file = open('file')")
        for mode in ["LOCK_SH", "LOCK_UN"] * 2:
            reader.run(f"fcntl.flock(file, fcntl.{mode})")
        reader.run("signal.setitimer(signal.ITIMER_REAL, 0)")
        fcntl.flock(files[0], fcntl.LOCK_UN)
        assert writer.result() is None


def test_a_signal_ends_a_wait(files):
    fcntl.flock(files[0], fcntl.LOCK_EX)
    assert subprocess.run(["flock", "--timeout", "0.3", files[1].name, "true"]).returncode == 1


def test_a_lock_outlasts_its_leader(cluster, files):
    fcntl.flock(files[0], fcntl.LOCK_EX)
    cluster.signal(leader := cluster.leader())
    assert not takes(fcntl.flock, files[1], fcntl.LOCK_EX)
    cluster.restart(leader)
    files[0].write(b"still mine")
    fcntl.flock(files[0], fcntl.LOCK_UN)
    assert takes(fcntl.flock, files[1], fcntl.LOCK_EX) and files[1].read(10) == b"still mine"


@pytest.mark.parametrize("size", [10, 10_000])
def test_a_paused_holder_loses_its_lock_and_cannot_harm_the_next(one, other, size):
    late = os.open(one / "file", os.O_RDWR | os.O_CREAT)
    fcntl.flock(late, fcntl.LOCK_EX)
    os.write(late, b"a" * size)
    os.fsync(late)

    def write_late():
        os.pwrite(late, b"x" * size, 0)
        os.fsync(late)

    with ThreadPoolExecutor() as pool, (other / "file").open("rb+", buffering=0) as file:
        with paused(one):
            writing = pool.submit(write_late)
            fcntl.flock(file, fcntl.LOCK_EX)
            assert file.read() == b"a" * size
            os.pwrite(file.fileno(), b"b" * size, 0)
            os.fsync(file.fileno())
        assert writing.exception().errno == errno.EIO
        with pytest.raises(OSError):
            (one / "file").write_bytes(b"reopened")
        with pytest.raises(OSError):
            os.close(late)
    assert (other / "file").read_bytes() == b"b" * size
    # The kernel tells the mount of a last close only afterwards.
    again = ["flock", one / "file", "cat", one / "file"]
    eventually(
        "it works again", lambda: subprocess.run(again, capture_output=True).stdout == b"b" * size
    )
