"""The mount when servers and other mounts fail."""

import errno
import fcntl
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from mount.mounting import mounted
from support import eventually

APPENDER = (
    'n=0; while [ ! -e "$2" ]; do printf "%s %d %0500d\\n" "$0" $((n += 1)) 0 >>"$1"; done; echo $n'
)


def test_lines_from_two_mounts_land_once_across_chunks_and_failovers(
    cluster, home, one, other, tmp_path
):
    def await_growth():
        size = (one / "log").stat().st_size
        eventually("a chunk is filled", lambda: (one / "log").stat().st_size > size + 70_000)

    (one / "log").touch()
    commands = [
        ["bash", "-ec", APPENDER, str(who), mount / "log", tmp_path / "stop"]
        for who, mount in enumerate([one, other] * 2)
    ]
    appenders = [subprocess.Popen(it, stdout=subprocess.PIPE) for it in commands]
    try:
        await_growth()
        victims = [cluster.primary(f"{home}/log"), cluster.leader()]
        for address in victims:
            cluster.signal(address)
        await_growth()
        cluster.restart(*victims)
    finally:
        (tmp_path / "stop").touch()
    counts = [int(it.communicate()[0]) for it in appenders]
    lines = (other / "log").read_text().splitlines()
    assert len(lines) == sum(counts)
    for who, count in enumerate(counts):
        assert [it for it in lines if it[0] == str(who)] == [
            f"{who} {n + 1} {0:0500}" for n in range(count)
        ]


def test_an_open_file_outlives_its_name_and_the_trash(brief_trash, cluster, home, one, other):
    def trashed(name):
        return f"{home}/{name}".encode() in cluster.run("undelete", "--list")

    with (one / "kept").open("wb+", buffering=0) as file:
        file.write(data := os.urandom(200_000))
        (other / "kept").unlink()
        (other / "later").touch()
        (other / "later").unlink()
        assert trashed("later")
        eventually("what was removed later is collected", lambda: not trashed("later"))
        file.write(b"more")
        file.truncate(200_002)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), 300_000, 0) == data + b"mo"
        assert os.fstat(file.fileno()).st_nlink == 0 and trashed("kept")


def test_a_file_that_is_replaced_is_always_the_old_or_the_new(one, other):
    def content(number):
        return bytes([number]) * (100 + 3000 * (number % 5))

    def replace():
        while (number := len(done)) < 100 or (len(seen) <= 5 and number < 256):
            (one / "next").write_bytes(content(number))
            (one / "next").rename(one / "file")
            done.append(number)

    (one / "file").write_bytes(content(0))
    done, seen = [0], set()
    with ThreadPoolExecutor() as pool:
        replacing = pool.submit(replace)
        while not replacing.done():
            least, found = done[-1], (other / "file").read_bytes()
            assert found == content(found[0]) and found[0] >= least
            seen.add(found[0])
        replacing.result()
    assert len(seen) > 5


def test_writes_fail_while_the_cluster_is_down_and_the_mount_carries_on_after(cluster, home, one):
    (one / "old").write_bytes(data := os.urandom(100_000))
    # In a process of its own, since each child of this one would wait for the file as it closes it.
    # It reads all its input first, since its first write waits for the cluster.
    command = ["dd", f"of={one / 'patient'}", "conv=fsync", "bs=1M", "iflag=fullblock"]
    patient = subprocess.Popen(command, stdin=subprocess.PIPE)
    eventually("it is open", (one / "patient").exists)
    with mounted(cluster, "--root", home, "--deadline", "3s") as hasty, patient:
        doomed = os.open(hasty / "doomed", os.O_WRONLY | os.O_CREAT)
        synced = os.open(hasty / "synced", os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_DSYNC)
        held = os.open(hasty / "old", os.O_RDONLY)
        fcntl.flock(held, fcntl.LOCK_EX)
        for address in cluster.servers:
            cluster.signal(address)
        try:
            patient.stdin.write(data)
            patient.stdin.close()
            for call, *arguments in [
                (os.write, doomed, data),
                (os.fsync, doomed),
                (os.close, doomed),
                (os.write, synced, b"line\n"),
                (os.close, synced),
                (fcntl.flock, held, fcntl.LOCK_UN),
            ]:
                with pytest.raises(OSError) as caught:
                    call(*arguments)
                assert caught.value.errno == errno.EIO
        finally:
            cluster.restart(*cluster.servers)
        assert patient.wait() == 0
        subprocess.run(["flock", "--timeout", "120", one / "old", "true"], check=True)
        os.close(held)
        (hasty / "doomed").write_bytes(b"again")
        assert [(hasty / it).read_bytes() for it in ["old", "patient", "doomed"]] == [
            data,
            data,
            b"again",
        ]


def test_a_lock_that_fails_is_not_held(cluster, home, one):
    (one / "file").write_bytes(b"a" * 9000)
    with (
        mounted(cluster, "--root", home, "--deadline", "3s") as hasty,
        (hasty / "file").open("rb") as file,
        (one / "file").open("ab", buffering=0) as appender,
    ):
        # Only the replicas of an open chunk know the size, which a new holder must learn.
        appender.write(b"more\n")
        os.fsync(appender.fileno())
        chunk = cluster.report("locate", f"{home}/file")["chunks"][-1]
        holders = [it["addr"] for it in chunk["replicas"]]
        for address in holders:
            cluster.signal(address, signal.SIGSTOP)
        try:
            with pytest.raises(OSError) as caught:
                fcntl.flock(file, fcntl.LOCK_EX)
        finally:
            for address in holders:
                cluster.signal(address, signal.SIGCONT)
        assert caught.value.errno == errno.EIO
        subprocess.run(["flock", "--nonblock", one / "file", "true"], check=True)
    cluster.run("status", "--wait")


def test_a_file_that_hangs_holds_up_no_other(cluster, home, one):
    cluster.run("put", "-", f"{home}/slow", input=(data := os.urandom(50_000)))

    def chunk():
        return cluster.report("locate", f"{home}/slow")["chunks"][0]

    # Otherwise opening it would need its replicas too.
    eventually("its chunk is closed", lambda: not chunk()["open"])
    holders = [it["addr"] for it in chunk()["replicas"]]
    with ThreadPoolExecutor() as pool:
        started = threading.Semaphore(0)

        def read():
            with (one / "slow").open("rb") as file:
                started.release()
                return file.read()

        for address in holders:
            cluster.signal(address, signal.SIGSTOP)
        try:
            reading = pool.submit(read)
            assert started.acquire(timeout=120)
            for number in range(50):
                (one / str(number)).write_text("tiny")
                assert (one / str(number)).read_text() == "tiny"
            assert not reading.done()
        finally:
            for address in holders:
                cluster.signal(address, signal.SIGCONT)
        assert reading.result() == data
    cluster.run("status", "--wait")
