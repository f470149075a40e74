"""`copy_file_range`, and the pages that a reader keeps under `-o cache`."""

import os

from mount.mounting import mounted, shell, stopped

CHUNK = 64 << 10


def handles(cluster, path):
    return [it["handle"] for it in cluster.report("locate", path)["chunks"]]


def copy(source, target, length=1 << 40):
    with source.open("rb") as old, target.open("wb") as new:
        while length and (count := os.copy_file_range(old.fileno(), new.fileno(), length)):
            length -= count
        assert os.fstat(new.fileno()).st_size == os.lseek(new.fileno(), 0, os.SEEK_CUR)


def test_a_copy_shares_whole_chunks_and_copies_the_rest(cluster, home, one, other):
    (one / "f").write_bytes(data := os.urandom(300 * CHUNK + 10))
    shell("cp f whole", one.path)
    copy(one / "f", one / "part", 2 * CHUNK + 5)
    original, part = handles(cluster, f"{home}/f"), handles(cluster, f"{home}/part")
    assert handles(cluster, f"{home}/whole") == original
    assert part[:2] == original[:2] and part[2] not in original
    shell("echo changed | dd of=f conv=notrunc status=none; echo more >>whole", other.path)
    assert (other / "whole").read_bytes() == data + b"more\n"
    assert (other / "part").read_bytes() == data[: 2 * CHUNK + 5]
    assert (one / "f").read_bytes() == b"changed\n" + data[8:]


def test_another_user_s_file_and_one_that_is_being_written_are_copied_whole(one):
    os.chmod(one.path, 0o777)
    with (one / "f").open("wb", buffering=0) as file:
        for _ in range(50):
            file.write(b"x" * 5000)
        copy(one / "f", one / "early")
        file.write(b"y")
        shell("cp f foreign; cmp f foreign", one.path, user=1000)
    assert (one / "early").read_bytes() == b"x" * 250_000


def test_an_unchanged_file_keeps_its_pages_and_a_changed_one_does_not(cluster, home, other):
    chunkservers = [it for it in cluster.servers if it not in cluster.config.masters]
    (other / "f").write_bytes(data := os.urandom(20_000))
    with mounted(cluster, "--root", home, "-o", "cache", "--deadline", "5s") as cached:
        assert (cached / "f").read_bytes() == data
        with stopped(cluster, chunkservers):
            assert (cached / "f").read_bytes() == data
        for size in [100, 20_000, 20_000, 3 * CHUNK, 3 * CHUNK]:
            with (other / "f").open("r+b") as file:
                file.write(data := os.urandom(size))
                file.truncate()
            os.utime(other / "f", ns=(0, 0))
            assert [(cached / "f").read_bytes() for _ in range(2)] == [data, data]
