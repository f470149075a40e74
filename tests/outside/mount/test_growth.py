"""What the kernel caches of a file that another mount extends."""

import contextlib
import fcntl
import mmap
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from mount.mounting import mounted
from support import eventually


def bytes_sent_by(process):
    with open(f"/proc/{process.pid}/io") as counts:
        return next(int(line.split()[1]) for line in counts if line.startswith("wchar"))


@pytest.mark.parametrize("mode", ["ab", "wb"])
@pytest.mark.parametrize("reading", ["rb", "rb+"])
def test_a_growing_file_is_followed_without_a_wrong_byte(one, other, mode, reading):
    lines = [b"line %06d\n" % number for number in range(600)]
    whole = b"".join(lines)

    def write(file):
        for line in lines:
            file.write(line)
            os.fsync(file.fileno())

    def follow():
        seen = b""
        with (other / "log").open(reading, buffering=0) as file:
            while len(seen) < len(whole) and not (writing.done() and writing.exception()):
                seen += file.read(4096)
        return seen

    with (one / "log").open(mode, buffering=0) as file, ThreadPoolExecutor() as pool:
        writing = pool.submit(write, file)
        following = pool.submit(follow)
        while not writing.done():
            (other / "log").stat()
        assert following.result() == whole


def test_the_size_is_never_below_what_has_been_read(one, other):
    (one / "log").write_bytes(b"first")
    with (other / "log").open("rb", buffering=0) as file:
        assert os.fstat(file.fileno()).st_size == 5
        with (one / "log").open("ab") as log:
            log.write(b"second")
        eventually("it has grown", lambda: os.pread(file.fileno(), 99, 0) == b"firstsecond")
        assert os.fstat(file.fileno()).st_size == 11


@pytest.mark.parametrize("option", ["defaults", "cache"])
def test_readers_map_files_and_use_the_page_cache_only_if_asked(cluster, home, one, option):
    (one / "file").write_bytes(data := os.urandom(100_000))
    with (
        mounted(cluster, "--root", home, "-o", option) as mount,
        (mount / "file").open("rb") as file,
    ):
        assert file.read() == data
        read_before = bytes_sent_by(mount.process)
        assert os.pread(file.fileno(), len(data), 0) == data
        assert (bytes_sent_by(mount.process) - read_before < len(data)) == (option == "cache")
        assert mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)[:] == data


def test_writers_that_lock_and_seek_to_the_end_overwrite_nothing(one, other):
    (one / "file").touch()
    rounds = 60

    def write(mount, name):
        with (mount / "file").open("rb+", buffering=0) as file:
            for number in range(rounds):
                fcntl.flock(file, fcntl.LOCK_EX)
                file.seek(0, os.SEEK_END)
                file.write(b"%d %d\n" % (name, number))
                fcntl.flock(file, fcntl.LOCK_UN)

    with ThreadPoolExecutor() as pool, (other / "file").open("rb", buffering=0) as follower:
        writers = [pool.submit(write, mount, name) for name, mount in enumerate([one, other] * 2)]
        while not all(it.done() for it in writers):
            follower.read(4096)
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(follower, fcntl.LOCK_SH | fcntl.LOCK_NB)
                fcntl.flock(follower, fcntl.LOCK_UN)
    assert [it.exception() for it in writers] == [None] * 4
    expected = [b"%d %d" % (name, number) for name in range(4) for number in range(rounds)]
    assert sorted((one / "file").read_bytes().splitlines()) == sorted(expected)


def test_a_lock_gives_sendfile_the_new_size(one, other, tmp_path):
    (one / "file").write_bytes(b"a" * 5000)
    with (other / "file").open("rb") as file, (tmp_path / "copy").open("wb") as copy:
        with (one / "file").open("ab") as log:
            log.write(b"b" * 5000)
        fcntl.flock(file, fcntl.LOCK_SH)
        os.sendfile(copy.fileno(), file.fileno(), 0, 99_999)
    assert (tmp_path / "copy").read_bytes() == b"a" * 5000 + b"b" * 5000


@pytest.mark.parametrize("look", [os.stat, os.utime])
def test_a_changed_last_page_writes_no_padding_over_an_append(one, other, look):
    (one / "file").write_bytes(b"a" * 100)
    with (other / "file").open("rb+") as file, mmap.mmap(file.fileno(), 100) as page:
        page[:1] = b"b"
        with (one / "file").open("ab") as log:
            log.write(b"record")
        look(file.fileno() if look is os.utime else other / "file")
        assert file.seek(0, os.SEEK_END) == 106
    assert (one / "file").read_bytes() == b"b" + b"a" * 99 + b"record"


@pytest.mark.parametrize("grows", [False, True])
def test_taking_a_lock_undoes_no_write_to_the_last_byte(one, other, grows):
    (one / "file").write_bytes(bytes(8192))
    for _ in range(25):
        with (other / "file").open("rb+", buffering=0) as file, ThreadPoolExecutor() as pool:
            if grows:
                with (one / "file").open("ab") as log:
                    log.write(b"\0")
            with mmap.mmap(file.fileno(), (other / "file").stat().st_size) as pages:
                locking = pool.submit(fcntl.lockf, file, fcntl.LOCK_SH, 1)
                pages[-1] = last = 0
                while not locking.done():
                    assert pages[-1] == last
                    pages[-1] = last = (last + 1) % 256
        assert (one / "file").read_bytes()[-1] == last


@pytest.mark.parametrize("locks", [False, True])
def test_pages_are_written_whole_into_room_that_another_mount_has_made(one, other, locks):
    (one / "file").touch()

    def write():
        with (other / "file").open("rb+", buffering=0) as file:
            if locks:
                fcntl.flock(file, fcntl.LOCK_SH)
            for number in range(300):
                os.truncate(one / "file", (number + 1) * 4096)
                for _ in range(number % 8):
                    (other / "absent").exists()
                file.write(b"x" * 4096)
                os.fsync(file.fileno())

    def look():
        while not writing.done():
            (other / "file").stat()

    with ThreadPoolExecutor() as pool:
        writing = pool.submit(write)
        for task in [writing, pool.submit(look), pool.submit(look)]:
            task.result()
    assert (one / "file").read_bytes() == b"x" * 4096 * 300
