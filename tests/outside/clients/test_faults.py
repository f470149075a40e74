"""The Python package when servers die, hang or refuse it."""

import errno
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

import gfs
from cluster import CHUNK, Cluster
from support import eventually


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_writes_reads_and_changes_go_on_without_a_primary_and_a_leader(victim, fault):
    data, made = os.urandom(3 * CHUNK), []

    def make_directories():
        while not made or made[-1] != "stop":
            # One that was made twice would fail.
            client.mkdir(f"/{len(made)}")
            made.insert(0, "made")

    with gfs.Client(victim.config) as client, ThreadPoolExecutor() as pool:
        with client.open("/a", "wb") as file:
            # This is too much to be staged, so its chunk has a primary.
            file.write(data[:300_000])
            file.flush()
            reader = client.open("/a")
            maker = pool.submit(make_directories)
            eventually("changes are under way", lambda: made)
            victims = [victim.primary("/a"), victim.leader()]
            try:
                for address in victims:
                    victim.signal(address, fault)
                file.write(data[300_000:])
                file.flush()
                assert reader.refresh() == len(data) and reader.read() == data
            finally:
                made.append("stop")
                for address in victims if fault == signal.SIGSTOP else []:
                    victim.signal(address, signal.SIGCONT)
        maker.result()
        assert client.usage("/").directories == len(made) - 1
    assert victim.run("cat", "/a") == data


def test_damaged_bytes_are_read_around_and_never_returned(victim):
    def damage(replica, offset):
        with Path(replica["file"]).open("rb+") as file:
            file.seek(offset)
            file.write(b"damage")

    victim.run("admin", "clones", "--cluster", "0")
    with gfs.Client(victim.config) as client:
        client.put("/a", data := os.urandom(CHUNK))
        replicas = victim.report("locate", "/a")["chunks"][0]["replicas"]
        for place, replica in enumerate(replicas):
            damage(replica, place * 200_000)
        assert client.get("/a") == data
        client.put("/b", data)
        for replica in victim.report("locate", "/b")["chunks"][0]["replicas"]:
            damage(replica, 500_000)
        with pytest.raises(OSError) as caught:
            client.get("/b")
        assert caught.value.errno == errno.EIO


def test_an_append_that_runs_out_of_time_says_that_its_outcome_is_unknown(tmp_path):
    with Cluster(tmp_path) as cluster, gfs.Client(cluster.config) as patient:
        patient.put("/log", b"")
        hasty = gfs.Client(replace(cluster.config, deadline=3))
        log = hasty.open("/log", "ab")
        log.append(b"first\n")
        try:
            for address in cluster.servers:
                cluster.signal(address, signal.SIGSTOP)
            with pytest.raises(gfs.UnknownOutcomeError):
                log.append(b"second\n")
            with pytest.raises(TimeoutError):
                hasty.stat("/")
        finally:
            for address in cluster.servers:
                cluster.signal(address, signal.SIGCONT)
        with pytest.raises(OSError, match="earlier change"):
            log.append(b"third\n")
        with patient.open("/log", "ab") as log:
            log.append(b"last\n")
        assert patient.get("/log") in (b"first\nlast\n", b"first\nsecond\nlast\n")


def test_a_tiny_file_is_written_again_after_a_write_that_was_given_up(tmp_path):
    with Cluster(tmp_path) as cluster, gfs.Client(cluster.config) as patient:
        patient.put("/a", b"old")
        hasty = gfs.Client(replace(cluster.config, deadline=3))
        given_up, later = hasty.open("/a", "rb+"), hasty.open("/a", "rb+")
        cluster.signal(master := cluster.config.masters[0], signal.SIGSTOP)
        try:
            with pytest.raises(gfs.UnknownOutcomeError), given_up:
                given_up.write(b"bad")
        finally:
            cluster.signal(master, signal.SIGCONT)
        with later:
            later.write(b"new")
        assert patient.get("/a") == b"new"


def test_tls_and_credentials(secure, tmp_path):
    secure.run("admin", "issue", "user", "alice", "--uid", "1000")
    as_alice = replace(secure.config, credential=secure.folder / "alice.pem")
    with gfs.Client(secure.config) as admin, gfs.Client(as_alice) as alice:
        admin.mkdir("/alice")
        admin.chown("/alice", 1000)
        admin.put("/private", b"secret")
        admin.chmod("/private", 0o600)
        alice.put("/alice/a", data := os.urandom(2 * CHUNK + 1))
        assert alice.get("/alice/a") == data and admin.stat("/alice/a").owner == 1000
        with pytest.raises(PermissionError):
            alice.get("/private")
        secure.run("admin", "revoke", "alice")
        with pytest.raises(PermissionError):
            alice.get("/alice/a")
    with Cluster(tmp_path, "--secure", "--chunkservers", "1") as other:
        for credential in [None, other.config.credential, as_alice.credential]:
            with pytest.raises(PermissionError):
                gfs.Client(replace(secure.config, credential=credential))
