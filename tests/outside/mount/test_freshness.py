"""A mount shows what another has closed or unlocked, however its kernel orders the replies."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from mount.mounting import acting_as, refusal, shell
from mount.program import Program

# These get little of the processors, so the kernel applies their replies late.
STAT = "os.nice(19); os.stat(path)"
READ_LOCKED = """
    fcntl.flock(file, fcntl.LOCK_SH)
    os.pread(file, 9000, 0)
    fcntl.flock(file, fcntl.LOCK_UN)"""


@contextlib.contextmanager
def polled(path, step, count=2):
    """Other processes repeat `step` meanwhile."""
    script = f"""import fcntl, os, sys
path = sys.argv[1]; file = os.open(path, os.O_RDONLY); print(flush=True)
while True:
    {step.strip()}"""
    command = [sys.executable, "-c", script, path]
    pollers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(count)]
    try:
        assert [it.stdout.readline() for it in pollers] == [b"\n"] * count
        yield
        assert [it.poll() for it in pollers] == [None] * count
    finally:
        for poller in pollers:
            poller.kill()
            poller.communicate()


def test_writers_that_take_turns_at_the_end_overwrite_nothing_while_it_is_polled(one, other):
    (one / "file").touch()
    lines = [b"%06d\n" % number for number in range(400)]
    with polled(other / "file", STAT):
        for number, line in enumerate(lines):
            with ([one, other][number % 2] / "file").open("rb+", buffering=0) as file:
                file.seek(0, os.SEEK_END)
                file.write(line)
            assert (other / "file").stat().st_size == (number + 1) * len(line)
    assert (one / "file").read_bytes() == b"".join(lines)


@pytest.mark.parametrize("maps", [False, True])
def test_a_holder_has_the_size_of_a_shortened_file_while_others_lock_it(one, other, maps):
    (one / "file").write_bytes(b"a" * 9000)
    with (
        polled(other / "file", READ_LOCKED),
        (other / "file").open("rb") as reader,
        mmap.mmap(reader.fileno(), 1, access=mmap.ACCESS_READ) as page,
    ):
        for size in range(8990, 8950, -1):
            os.truncate(one / "file", size)
            fcntl.flock(reader, fcntl.LOCK_SH)
            assert os.lseek(reader.fileno(), 0, os.SEEK_END) == size
            assert not maps or page[:] == b"a"
            fcntl.flock(reader, fcntl.LOCK_UN)


@pytest.mark.parametrize("riddance", ["rm -r out", "mv out $RANDOM$RANDOM"])
def test_a_directory_that_was_made_again_is_the_new_one(one, other, riddance):
    (one / "out").mkdir()
    for number in range(5):
        shell(f"{riddance}; mkdir -p out/deep; echo {number} >out/deep/file", one.path)
        assert (other / "out/deep/file").read_text() == f"{number}\n"


def test_a_read_never_meets_the_padding_of_a_cached_page(one, other):
    (one / "file").write_bytes(b"a" * 100)
    with (other / "file").open("rb+", buffering=0) as file:
        assert file.read() == b"a" * 100
        with (one / "file").open("ab") as log:
            log.write(b"b" * 100)
        # This raises the kernel's size past the padding, without a word from the mount.
        os.pwrite(file.fileno(), b"c", 200)
        assert os.pread(file.fileno(), 300, 0) == b"a" * 100 + b"b" * 100 + b"c"


def test_a_mapping_and_a_writer_on_one_mount_lose_nothing_of_each_other(one):
    (one / "file").write_bytes(bytes(4096))
    with (
        (one / "file").open("rb+") as file,
        mmap.mmap(file.fileno(), 4096) as page,
        Program(one.path) as mapper,
    ):
        mapper.run("page = mmap.mmap(os.open('file', os.O_RDWR), 4096)")
        mapper.begin("any(page.__setitem__(0, 109) or page[99] for _ in iter(int, 1))")
        try:
            for offset in range(1, 99):
                os.pwrite(file.fileno(), b"w", offset)
                assert page[offset] == ord("w")
        finally:
            page[99] = ord("w")
        assert mapper.result()
    assert (one / "file").read_bytes()[:100] == b"m" + b"w" * 99


def test_seekdir_returns_to_its_entry_after_others_were_removed(one, other):
    for number in range(1100):
        os.mkfifo(one / f"{number:04}")
    script = """
        opendir my $folder, "."; my %before;
        while (1) { my $at = telldir $folder; $before{readdir $folder // last} = $at }
        unlink map { "$ARGV[0]/000$_" } 0 .. 9;
        for ("0500", ".", "1050", "0020") { seekdir $folder, $before{$_}; print scalar readdir $folder, " " }"""
    found = subprocess.check_output(["perl", "-e", script, other.path], cwd=one.path)
    assert found.split() == [b"0500", b".", b"1050", b"0020"]


def test_a_listing_has_the_inode_number_of_its_parent(one):
    (one / "above/below").mkdir(parents=True)
    folder, entries = os.open(one / "above/below", os.O_RDONLY), ctypes.create_string_buffer(48)
    ctypes.CDLL(None).getdents64(folder, entries, len(entries))
    os.close(folder)
    assert struct.unpack("24xQ11x2s3x", entries) == ((one / "above").stat().st_ino, b"..")


CONNECT = "db = sqlite3.connect('db', isolation_level=None, timeout=120)"


def test_only_one_mount_at_a_time_uses_a_database_in_wal_mode(one, other):
    count = "db.execute('select count(*) from t').fetchone()[0]"
    insert = "db.execute('insert into t values (randomblob(3000))').rowcount"
    with Program(one.path) as first, Program(one.path) as second, Program(other.path) as remote:
        first.run(f"{CONNECT}; db.executescript('pragma journal_mode = wal;create table t(k)')")
        second.run(f"{CONNECT}; db.execute('pragma synchronous = off')")
        assert [it(insert) for it in [first, second] * 5] == [1] * 10
        assert remote(f"{CONNECT}; {insert}") == "locking protocol"
        remote.begin(insert)
        assert second(insert) == 1
        # A connection that is killed leaves its log behind.
        first.run("db.close()")
        second.process.kill()
        assert remote.result() == 1
        assert remote(count) == 12
        remote.run("db.close()")
        assert first(f"{CONNECT}; {count}") == 12
        assert first("db.execute('pragma integrity_check').fetchall()") == [("ok",)]


@pytest.mark.parametrize("make", [Path.touch, Path.mkdir, os.mkfifo])
def test_a_new_owner_may_change_the_mode_at_once(one, other, make):
    make(one / "node")
    assert shell("stat -c %u node", other.path) == "0\n"
    os.chown(one / "node", 1000, 1000)
    with acting_as(1000):
        os.chmod(other / "node", 0o600)
    assert (one / "node").stat().st_mode & 0o777 == 0o600


def test_a_link_is_judged_by_the_mode_that_another_mount_has_just_set(one, other):
    assert Path("/proc/sys/fs/protected_hardlinks").read_text() == "1\n"
    one.path.chmod(0o777)
    (one / "file").touch()
    (one / "file").chmod(0o4666)
    assert shell("stat -c %a file", other.path) == "4666\n"
    (one / "file").chmod(0o666)
    with acting_as(1000):
        os.link(other / "file", other / "allowed")
    (one / "file").chmod(0o4666)
    with acting_as(1000):
        assert refusal(os.link, other / "file", other / "refused") == errno.EPERM


def test_a_new_owner_and_a_new_size_both_show_at_once_while_the_file_is_polled(one, other):
    (one / "file").touch()
    with polled(other / "file", STAT):
        for size in range(1, 301):
            os.truncate(one / "file", size)
            os.chown(one / "file", owner := 1000 + size % 2, -1)
            if size % 3:
                assert (other / "file").stat().st_size == size
            else:
                with acting_as(owner):
                    os.chmod(other / "file", 0o644)


@pytest.mark.parametrize("was_cached", [False, True])
@pytest.mark.parametrize("call", ["mkdir", "mkfifo", "symlink", "link"])
def test_a_name_is_taken_by_a_known_file_that_has_a_new_mode(one, other, call, was_cached):
    shell("touch source old new", one.path)
    arguments = [other / "source"] if "link" in call else []
    with (other / "old").open(), (other / "new").open():
        (one / "new").unlink()
        if not was_cached:
            assert not (other / "new").exists()
        shell("chmod 600 old; mv old new", one.path)
        assert refusal(getattr(os, call), *arguments, other / "new") == errno.EEXIST


def test_a_rename_takes_two_files_that_another_mount_has_just_moved_and_changed(one, other):
    shell("echo a >a; echo b >b", one.path)
    assert shell("cat a b", other.path) == "a\nb\n"
    shell("chmod 600 a b; mv a source; mv b target", one.path)
    os.rename(other / "source", other / "target")
    assert (one / "target").read_text() == "a\n"


def test_a_rename_takes_directories_that_another_mount_has_just_moved(one, other):
    shell("mkdir -p old/{source/inner,target,full/inner} here there; touch file", one.path)
    number = (other / "old/source").stat().st_ino
    # An open descriptor keeps the kernel from forgetting the old place.
    held = [os.open(other / "old" / it, os.O_RDONLY) for it in ["source/inner", "target", "full"]]
    try:
        shell("mv old/source here; mv old/target old/full there", one.path)
        assert refusal(os.rename, other / "file", other / "there/full") == errno.EISDIR
        os.rename(other / "here/source", other / "there/target")
        os.rename(other / "there/target/inner", other / "inner")
        assert (other / "there/target").stat().st_ino == number
        assert os.path.samestat(os.fstat(held[0]), (other / "inner").stat())
    finally:
        for folder in held:
            os.close(folder)
    assert sorted(os.listdir(one.path)) == ["file", "here", "inner", "old", "there"]


def test_a_directory_finds_its_old_parent_moved_into_it(one, other):
    (one / "upper/lower").mkdir(parents=True)
    with Program(other / "upper/lower") as program:
        shell("mv upper/lower .; mv upper lower", one.path)
        assert program("os.listdir('upper')") == []


def test_a_working_directory_follows_a_rename_on_its_own_mount(one):
    shell("mkdir -p old/work new", one.path)
    with Program(one / "old/work") as program:
        os.rename(one / "old/work", one / "new/work")
        (one / "new/work").stat()
        assert program("os.getcwd()") == str(one / "new/work")
