"""A file's time is that of its last write."""

import time
from datetime import UTC, datetime

import fsspec
import pytest


@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_each_flush_through_one_file_moves_its_time_and_its_close_does_not(fs, client, home, mode):
    with client.open(path := f"{home}/a", mode) as file:
        for _ in range(3):
            before = time.time_ns()
            file.write(bytes(9999))
            file.flush()
            after, [listed] = time.time_ns(), client.scandir(home)
            written = client.stat(path).modified_ns
            assert before <= written <= after
            assert listed.metadata.modified_ns == fs.info(path)["mtime_ns"] == written
    assert client.stat(path).modified_ns == written


def test_fsspec_notices_a_second_write_of_the_same_size(fs, client, home, tmp_path):
    cached = fsspec.filesystem("filecache", fs=fs, cache_storage=str(tmp_path), check_files=True)
    seen = []
    with client.open(path := f"{home}/a", "wb") as file:
        for data in [b"1" * 9999, b"2" * 9999]:
            file.seek(0)
            file.write(data)
            file.flush()
            with cached.open(path) as copy:
                assert copy.read(1) == data[:1]
            seen.append((fs.checksum(path), fs.ukey(path), fs.modified(path)))
    assert all(first != second for first, second in zip(*seen, strict=True))


@pytest.mark.parametrize("ns", [1_500_000_000_123_456_789, -86_400_000_000_001])
def test_a_time_keeps_every_digit_and_may_lie_before_1970(fs, client, home, ns):
    client.put(path := f"{home}/a", b"")
    client.utime(path, ns=(ns - 1, ns))
    found = client.stat(path)
    assert (found.accessed_ns, found.modified_ns, fs.info(path)["mtime_ns"]) == (ns - 1, ns, ns)
    seconds, rest = divmod(ns, 10**9)
    assert fs.modified(path) == datetime.fromtimestamp(seconds, UTC).replace(
        microsecond=rest // 1000
    )
