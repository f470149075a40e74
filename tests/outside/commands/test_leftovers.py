"""A copy that is interrupted or refused leaves nothing behind."""

import os
import signal

import pytest

from cluster import Cluster
from mount.mounting import mounted, open_folder
from support import eventually

SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]
# Whatever runs the tests may ignore some.
HEEDING = ["env", "--default-signal"]
# A file without a name can be given one only through /proc, so here a copy has one from the start.
WITHOUT_PROC = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /proc && exec "$@"', "sh"]
TRIES = int(os.environ.get("GFS_TEST_TRIES", "40"))


@pytest.fixture(scope="module")
def cluster():
    """It has no chunks between tests."""
    with open_folder() as folder, Cluster(folder) as cluster:
        yield cluster


def wait_for_chunks(cluster, wanted):
    def probe():
        return (cluster.report("status")["chunks"] > 0) == wanted

    eventually("it has chunks" if wanted else "no chunk is left", probe, patience=60)


@pytest.mark.parametrize("number", SIGNALS, ids=lambda it: it.name)
def test_an_interrupted_put_discards_its_draft(start, run, cluster, home, number):
    put = start("put", "-", f"{home}/file", before=HEEDING, bufsize=0)
    put.stdin.write(bytes(3 << 20))
    wait_for_chunks(cluster, True)
    put.send_signal(number)
    # Ctrl-C ends the other programs of a pipeline too.
    assert (put.communicate()[1], put.returncode) == (b"", -number)
    assert run("ls", home) == ""
    wait_for_chunks(cluster, False)


def test_an_interrupted_put_of_a_tree_discards_every_draft(start, run, cluster, home, tmp_path):
    for number in range(40):
        (tmp_path / str(number)).touch()
        os.truncate(tmp_path / str(number), 1 << 40)
    put = start("put", "-r", ".", home, before=HEEDING)
    wait_for_chunks(cluster, True)
    put.send_signal(signal.SIGINT)
    assert (put.wait(), run("ls", home)) == (-signal.SIGINT, "")
    wait_for_chunks(cluster, False)


def test_nohup_protects_a_put(start, run, cluster, home):
    put = start("put", "-", f"{home}/file", before=["nohup"], bufsize=0)
    put.stdin.write(bytes(3 << 20))
    put.send_signal(signal.SIGHUP)
    assert (put.communicate(b"end")[1], put.returncode) == (b"", 0)
    assert run("cat", f"{home}/file", "--offset", "3MiB") == "end"
    run("rm", "--purge", f"{home}/file")
    wait_for_chunks(cluster, False)


def test_a_put_that_a_quota_refuses_discards_its_draft(run, cluster, home):
    run("quota", home, "--bytes", "6000")
    # On one core, the command's end most often overtakes the client's thread.
    pinned = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))]
    for _ in range(TRIES):
        assert "quota" in run(
            "put", "-", f"{home}/file", input=bytes(7000), before=pinned, status=1
        )
    wait_for_chunks(cluster, False)


@pytest.mark.parametrize("is_named", [False, True])
def test_an_interrupted_get_leaves_no_partial_file(start, run, cluster, home, is_named):
    run("put", "-", f"{home}/sparse")
    run("truncate", f"{home}/sparse", "--size", "4GiB")
    run("mkdir", f"{home}/out")
    with mounted(cluster, "--root", f"{home}/out") as mount:
        before = [*WITHOUT_PROC * is_named, *HEEDING]
        get = start("get", f"{home}/sparse", mount / "copy", before=before)
        wait_for_chunks(cluster, True)
        assert len(os.listdir(mount.path)) == is_named
        get.send_signal(signal.SIGTERM)
        assert (get.wait(), os.listdir(mount.path)) == (-signal.SIGTERM, [])
    run("trash", "purge", "--all")
    wait_for_chunks(cluster, False)
