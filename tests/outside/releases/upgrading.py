"""A cluster of the first release is upgraded under load. `tests/outside/upgrade` runs this."""

import contextlib
import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cluster import Cluster
from mount import linux
from mount.mounting import mounted, open_folder, refusal, shell
from support import GFS, eventually

OLD = os.environ["GFS_OLD"]
OLD_APPENDER = """
import gfs, sys
with gfs.Client() as client, client.open(sys.argv[1], "ab") as log:
    log.append(sys.argv[2].encode())"""


def run_old(cluster, *words, input=b""):
    done = subprocess.run([OLD, *words], env=cluster.env, input=input, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def switch(cluster, address, program):
    cluster.signal(address)
    cluster.servers[address]["command"][0] = str(program)
    cluster.restart(address)


class Load:
    """The released clients at work, with one new one. Any error fails the test."""

    def __init__(self, cluster, mount):
        self.cluster, self.mount, self.lines = cluster, mount, {}
        self.workers = [self.by_command, self.by_mount, self.by_python, self.by_new_command]

    def by_command(self, line):
        run_old(self.cluster, "append", "/log", input=line)
        run_old(self.cluster, "put", "-", "/quota/replaced", input=line * 5000)
        assert run_old(self.cluster, "cat", "/quota/replaced") == line * 5000

    def by_mount(self, line):
        with open(self.mount / "log", "ab") as log:
            log.write(line)
        (tree := self.mount / "quota/tree").mkdir()
        (tree / "file").write_bytes(line * 5000)
        os.truncate(tree / "file", 10_000)
        assert (tree / "file").read_bytes() == (line * 5000)[:10_000]
        (tree / "file").unlink()
        tree.rmdir()

    def by_python(self, line):
        env = {**self.cluster.env, "PYTHONPATH": os.environ["GFS_OLD_PYTHON"]}
        subprocess.run([sys.executable, "-c", OLD_APPENDER, "/log", line], env=env, check=True)

    def by_new_command(self, line):
        self.cluster.run("append", "/log", input=line)

    def repeat(self, work, stop):
        lines = self.lines[work.__name__] = []
        while not stop.wait(0.05):
            work(line := f"{work.__name__} {len(lines)}\n".encode())
            lines.append(line)

    @contextlib.contextmanager
    def running(self):
        stop = threading.Event()
        with ThreadPoolExecutor(len(self.workers)) as pool:
            self.running_work = [pool.submit(self.repeat, it, stop) for it in self.workers]
            try:
                yield
            finally:
                stop.set()
        for work in self.running_work:
            work.result()

    def await_progress(self):
        before = {name: len(lines) for name, lines in self.lines.items()}

        def has_progressed():
            for work in self.running_work:
                assert not work.done(), work.exception()
            return all(len(self.lines[name]) > count for name, count in before.items())

        eventually("every client has gone on", has_progressed)

    def check(self):
        found = run_old(self.cluster, "cat", "/log").splitlines(keepends=True)
        assert len(found) == sum(map(len, self.lines.values()))
        for name, lines in self.lines.items():
            assert [it for it in found if it.split()[0] == name.encode()] == lines


def stored(folder):
    return {it: it.read_bytes() for it in Path(folder).rglob("*") if it.is_file()}


def check_old_master_is_refused(cluster, address):
    server = cluster.servers[address]
    cluster.stop(address)
    before = stored(server["dir"])
    old = subprocess.run([OLD, *server["command"][1:]], capture_output=True, text=True)
    assert old.returncode == 1 and "version 2" in old.stderr and "version 1" in old.stderr
    assert stored(server["dir"]) == before
    cluster.restart(address)


def check_old_chunkserver_is_refused(cluster, address):
    cluster.stop(address)
    replicas = Path(cluster.servers[address]["dir"]) / "chunks"
    before = set(replicas.iterdir())
    command = [OLD, *cluster.servers[address]["command"][1:]]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as old:
        refusal = next(line for line in old.stderr if "feature level" in line)
        old.kill()
    assert "level 2" in refusal and "level 1" in refusal
    assert before and before <= set(replicas.iterdir())
    cluster.restart(address)


def check_time_follows_old_appender(cluster):
    def size_and_time():
        return (found := cluster.report("stat", "/log"))["size"], found["modified"]

    with subprocess.Popen([OLD, "append", "/log"], env=cluster.env, stdin=subprocess.PIPE) as old:
        for _ in range(3):
            size, time = size_and_time()
            os.write(old.stdin.fileno(), b"more\n")
            eventually("the line is there", lambda size=size: size_and_time()[0] > size)
            assert size_and_time()[1] > time
    assert old.returncode == 0


def check_new_calls_are_refused(cluster):
    """With these errors, programs know to do without them."""
    with mounted(cluster) as mount, (mount / "sparse").open("wb") as file:
        file.write(b"x" * 200_000)
        assert refusal(linux.fallocate, file.fileno(), linux.PUNCH_HOLE, 0, 1) == errno.EOPNOTSUPP
        assert refusal(os.open, mount.path, os.O_TMPFILE | os.O_RDWR) == errno.EOPNOTSUPP
        assert refusal(linux.exchange, mount / "sparse", mount / "quota") == errno.EINVAL
        assert "not supported" in shell("setfacl -m u:1:r sparse 2>&1 || true", mount.path)
        shell("umask 077; cp -p sparse copied; cmp sparse copied", mount.path)


def check_old_command_reads_staged_and_shared_chunks(cluster):
    cluster.run("put", "-", "/staged", input=(data := os.urandom(20_000)))
    with mounted(cluster) as mount:
        shell("cp staged shared; setfacl -m u:1000:- shared", mount.path)
    subprocess.run([OLD, "append", "/staged"], env=cluster.env, input=b"more\n", check=True)
    assert run_old(cluster, "cat", "/staged") == data + b"more\n"
    assert run_old(cluster, "cat", "/shared") == data


def check_old_command_reads_a_punched_file(cluster):
    with mounted(cluster) as mount, (mount / "sparse").open("r+b") as file:
        linux.fallocate(file.fileno(), linux.PUNCH_HOLE, 5, 1 << 20)
    assert run_old(cluster, "cat", "/sparse") == b"x" * 5 + bytes(199_995)


def test_servers_are_upgraded_one_at_a_time_and_can_go_back_until_the_level_is_raised(monkeypatch):
    monkeypatch.setenv("GFS_LOG", "info,gfs_control::log::digests=debug")
    flags = ["--masters", "3", "--chunkservers", "4"]
    with (
        open_folder() as folder,
        Cluster(folder, *flags, chunk=64 << 10, program=OLD) as cluster,
        mounted(cluster, program=OLD) as mount,
    ):
        run_old(cluster, "mkdir", "/quota")
        run_old(cluster, "quota", "/quota", "--bytes", "1MiB")
        masters = list(cluster.config.masters)
        chunkservers = [it for it in cluster.servers if it not in masters]
        with (load := Load(cluster, mount)).running():
            for address in [*chunkservers[:2], *masters, *chunkservers[2:]]:
                early = subprocess.run([GFS, "admin", "finalize-upgrade"], env=cluster.env)
                assert early.returncode == 1
                switch(cluster, address, GFS)
                load.await_progress()
            for address in [cluster.leader(), chunkservers[0]]:
                switch(cluster, address, OLD)
                if address in masters:
                    cluster.run("admin", "hand-over", address)
                load.await_progress()
                switch(cluster, address, GFS)
            assert cluster.report("status")["level"] == 1
            check_new_calls_are_refused(cluster)
            assert cluster.report("admin", "finalize-upgrade")["level"] == 2
            load.await_progress()

            eventually("the masters have compared their states", lambda: all_agree(cluster))
            check_old_master_is_refused(cluster, masters[0])
            check_old_chunkserver_is_refused(cluster, chunkservers[0])
            load.await_progress()
        load.check()
        check_time_follows_old_appender(cluster)
        check_old_command_reads_a_punched_file(cluster)
        check_old_command_reads_staged_and_shared_chunks(cluster)
        cluster.run("status", "--wait")
        cluster.run("fsck", "--deep")


def all_agree(cluster):
    """Whether every master has logged the same digest."""
    logs = [cluster.log_of(it).read_text().splitlines() for it in cluster.config.masters]
    digests = [[it.split("digest_taken")[1] for it in log if "digest_taken" in it] for log in logs]
    assert not any("master_diverged" in line for log in logs for line in log)
    return all(digests) and len({it[-1] for it in digests}) == 1
