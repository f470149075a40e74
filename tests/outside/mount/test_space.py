"""The trash, quotas and times, as the mount and the commands show them."""

import os
import subprocess
import time

import pytest

from mount import linux
from mount.mounting import shell
from support import GFS, eventually

MIB = 1 << 20


def entries(cluster, home):
    return cluster.report("trash", "list", home)


def test_undelete_brings_back_a_tree_that_the_mount_removed(cluster, home, one):
    listing = "find d -printf '%p %y %m %s %l\n' | sort; cat d/big d/sub/deep/* | cksum"
    shell("mkdir -p d/sub/deep d/empty; touch d/gone; rm d/gone; ln -s big d/link", one.path)
    shell("seq 50000 >d/big; for n in $(seq 300); do echo $n >d/sub/deep/$n; done", one.path)
    before = shell(listing, one.path)
    shell("rm -r d", one.path)
    cluster.run("undelete", f"{home}/d")
    assert shell(listing, one.path) == before
    assert [it["path"] for it in entries(cluster, home)] == [f"{home}/d/gone"]


def test_a_removed_file_has_no_links_even_when_its_directory_goes_too(one):
    (one / "d").mkdir()
    with open(one / "d/f", "w+b", buffering=0) as file:
        file.write(b"still open")
        shell("rm -r d", one.path)
        os.fchmod(file.fileno(), 0o600)
        assert os.fstat(file.fileno()).st_nlink == 0
        assert os.pread(file.fileno(), 20, 0) == b"still open"


def test_a_file_without_a_name_goes_at_its_close_unless_it_was_linked(cluster, home, one, other):
    def draft_ids():
        return {it["id"] for it in cluster.report("trash", "list", "--drafts")}

    before = draft_ids()
    lost, kept = (os.open(one.path, os.O_TMPFILE | os.O_RDWR, 0o600) for _ in range(2))
    try:
        for file in [lost, kept]:
            os.write(file, b"x" * 100_000)
        assert os.listdir(other.path) == [] and len(draft_ids() - before) == 2
        linux.give_name(kept, one / "kept")
        assert [os.fstat(it).st_nlink for it in [lost, kept]] == [0, 1]
    finally:
        os.close(lost)
        os.close(kept)
    eventually("the other is discarded", lambda: draft_ids() <= before)
    assert (other / "kept").read_bytes() == b"x" * 100_000 and entries(cluster, home) == []


def test_df_shows_the_tightest_quota(cluster, home, one):
    (one / "inner").mkdir()
    (one / "f").write_bytes(bytes(MIB))
    cluster.run("quota", home, "--bytes", "4MiB", "--files", "10")
    cluster.run("quota", f"{home}/inner", "--bytes", "2MiB")
    for path, size, free in [(one.path, 4, 3), (one / "inner", 2, 2)]:
        it = os.statvfs(path)
        assert (it.f_blocks * it.f_frsize, it.f_bavail * it.f_frsize) == (size * MIB, free * MIB)
        assert (it.f_files, it.f_ffree) == (10, 8)


@pytest.mark.parametrize(
    "rewrite", ["head -c 256K /dev/zero >f", "head -c 256K /dev/zero >g; mv g f"]
)
def test_rewriting_under_a_quota_takes_twice_the_quota_and_spares_open_files(
    cluster, home, one, rewrite
):
    cluster.run("trash", "purge", "--all")
    cluster.run("quota", home, "--bytes", "1MiB")

    def held():
        kinds = cluster.report("df")["used_bytes_by_kind"]
        return sum(kinds[it] for it in ["files", "trash", "truncated", "drafts"])

    before = held()
    with open(one / "temporary", "w+b", buffering=0) as file:
        file.write(b"x" * 100_000)
        os.unlink(one / "temporary")
        shell(f"for round in $(seq 16); do {rewrite}; done", one.path)
        assert held() - before <= 3 * 2 * MIB
        assert os.pread(file.fileno(), MIB, 0) == b"x" * 100_000


def test_the_trash_is_listed_with_sizes_and_owners_and_purged_by_path_and_age(cluster, home):
    for name in ["a", "ab", "d/a"]:
        cluster.run("mkdir", "-p", f"{home}/d")
        cluster.run("put", "-", f"{home}/{name}", input=bytes(20_000))
        cluster.run("chown", "7", f"{home}/{name}")
        cluster.run("rm", f"{home}/{name}")
    assert [(it["bytes"], it["owner"]) for it in entries(cluster, home)] == [(20_000, 7)] * 3
    assert cluster.report("df")["used_bytes_by_kind"]["trash"] >= 3 * 3 * 20_000

    assert cluster.report("trash", "purge", home, "--older-than", "1h")["entries"] == 0
    assert cluster.report("trash", "purge", home, "--dry-run")["bytes"] == 60_000
    assert cluster.report("trash", "purge", f"{home}/a", f"{home}/d")["entries"] == 2
    assert [it["path"] for it in entries(cluster, home)] == [f"{home}/ab"]
    for words, status in [([], 2), (["--all", home], 2), ([f"{home}/a"], 1)]:
        with pytest.raises(subprocess.CalledProcessError) as failure:
            cluster.run("trash", "purge", *words)
        assert failure.value.returncode == status


def test_a_time_before_1970_is_kept(cluster, home, one, other):
    (one / "f").touch()
    os.utime(one / "f", ns=(-1, -86_400_500_000_000))
    found = os.stat(other / "f")
    assert (found.st_atime_ns, found.st_mtime_ns) == (-1, -86_400_500_000_000)
    assert cluster.report("stat", f"{home}/f")["modified"].startswith("1969-12-30T23:59:59.5")


def test_the_time_follows_an_appender_that_stays_and_one_that_is_killed(cluster, home, one):
    command = [GFS, "append", "--offsets", f"{home}/log"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, env=cluster.env, **pipes) as appender:
        for _ in range(3):
            began = time.time_ns()
            appender.stdin.write(b"line\n")
            appender.stdout.readline()
            ended, seen = time.time_ns(), os.stat(one / "log").st_mtime_ns
            assert began <= seen <= ended
        appender.kill()
    eventually(
        "it closes", lambda: not cluster.report("locate", f"{home}/log")["chunks"][0]["open"]
    )
    assert os.stat(one / "log").st_mtime_ns == seen
