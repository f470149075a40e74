"""Sparse files and `fallocate`."""

import errno
import mmap
import os

from mount import linux
from mount.mounting import refusal, shell

CHUNK = 64 << 10


def test_a_sparse_file_stays_sparse_when_it_is_copied_out(one, other, tmp_path):
    shell("seq 9 >f; seq 9999 | dd of=f bs=1M seek=500 status=none; truncate -s 1G f", one.path)
    assert (other / "f").stat().st_blocks * 512 <= 2 * CHUNK
    shell(f"cp {other / 'f'} copy; tar -C {other.path} -Sc f | tar x; cmp copy f", tmp_path)
    assert all((tmp_path / it).stat().st_blocks * 512 <= 3 * CHUNK for it in ["copy", "f"])
    with (tmp_path / "copy").open("rb") as copy:
        assert os.pread(copy.fileno(), 6, 500 << 20) == b"1\n2\n3\n"


def test_a_hole_that_a_mapping_has_just_filled_is_data(one):
    with (one / "f").open("w+b") as file:
        file.truncate(10 * CHUNK)
        assert refusal(os.lseek, file.fileno(), 0, os.SEEK_DATA) == errno.ENXIO
        with mmap.mmap(file.fileno(), 0) as pages:
            pages[5 * CHUNK] = 1
            assert os.lseek(file.fileno(), 0, os.SEEK_DATA) <= 5 * CHUNK


def test_a_punch_frees_the_chunks_within_it(cluster, home, one, other):
    (one / "f").write_bytes(data := os.urandom(10 * CHUNK))
    shell(f"fallocate --punch-hole --offset 10 --length {8 * CHUNK} f", one.path)
    assert (other / "f").read_bytes() == data[:10] + bytes(8 * CHUNK) + data[8 * CHUNK + 10 :]
    offsets = [it["offset"] for it in cluster.report("locate", f"{home}/f")["chunks"]]
    assert offsets == [0, 8 * CHUNK, 9 * CHUNK]


def test_fallocate_takes_room_under_a_quota_at_once(cluster, home, one):
    cluster.run("quota", home, "--bytes", "1MiB")
    with (one / "a").open("wb", buffering=0) as first, (one / "b").open("wb") as second:
        linux.fallocate(first.fileno(), 0, 0, 1 << 20)
        assert refusal(linux.fallocate, second.fileno(), 0, 0, 1) == errno.EDQUOT
        assert first.write(b"x" * (1 << 20)) == 1 << 20


def test_fallocate_keeps_what_another_mount_has_written_since_the_opening(one, other):
    (one / "f").write_bytes(b"a" * 10)
    with (one / "f").open("r+b", buffering=0) as file:
        with mmap.mmap(file.fileno(), 0) as pages:
            assert pages[:] == b"a" * 10
        with (other / "f").open("ab") as appender:
            appender.write(b"b" * 90)
        linux.fallocate(file.fileno(), 0, 0, 50)
        with mmap.mmap(file.fileno(), 50) as pages:
            assert pages[:] == b"a" * 10 + b"b" * 40
    assert (other / "f").stat().st_size == 100
