"""A `gfs dev` cluster whose servers a test can kill and start again."""

import json
import os
import signal
import socket
import subprocess
from functools import partial
from pathlib import Path

import gfs
from support import GFS, eventually

CHUNK = 1 << 20


def has_ended(pid):
    try:
        return (
            "zombie" in (status := Path(f"/proc/{pid}/status").read_text())
            and "Threads:\t1\n" in status
        )
    except (FileNotFoundError, ProcessLookupError):
        return True


def listens(address):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(address.split(":")[1]))) == 0


class Cluster:
    def __init__(self, folder, *flags, chunk=CHUNK, program=GFS):
        self.folder = folder
        self.config_path = folder / "client.toml"
        self.env = {**os.environ, "GFS_CONFIG": str(self.config_path)}
        command = [
            program,
            "dev",
            "--dir",
            folder,
            "--port",
            "0",
            "--chunk-size",
            str(chunk),
            *flags,
        ]
        self.processes = [subprocess.Popen(command, stdout=subprocess.PIPE)]
        assert self.processes[0].stdout.readline().startswith(b"ready")
        self.config = gfs.Config.from_file(self.config_path)
        self.servers = {it["addr"]: it for it in json.loads((folder / "cluster.json").read_text())}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.terminate()
            process.communicate()

    def run(self, *words, input=b""):
        command = [GFS, *map(str, words)]
        options = {"env": self.env, "cwd": self.folder, "stdout": subprocess.PIPE}
        return subprocess.run(command, input=input, check=True, **options).stdout

    def report(self, *words):
        return json.loads(self.run(*words, "--json"))

    def leader(self):
        return next(it["addr"] for it in self.report("status")["masters"] if it["role"] == "leader")

    def primary(self, path):
        def find():
            chunks = self.report("locate", path)["chunks"]
            return chunks and chunks[-1]["open"] and chunks[-1]["replicas"][0]["addr"]

        return eventually("a chunk is open", find)

    def signal(self, address, number=signal.SIGKILL):
        os.kill(self.servers[address]["pid"], number)

    def stop(self, address):
        self.signal(address)
        eventually("it has ended", partial(has_ended, self.servers[address]["pid"]))

    def log_of(self, address):
        return Path(self.servers[address]["dir"] + ".log")

    def restart(self, *addresses):
        """Of servers that were killed."""
        for server in map(self.servers.get, addresses):
            eventually("it has ended", partial(has_ended, server["pid"]))
            with self.log_of(server["addr"]).open("a") as log:
                self.processes.append(subprocess.Popen(server["command"], stdout=log, stderr=log))
            server["pid"] = self.processes[-1].pid
        for address in addresses:
            eventually("it listens", partial(listens, address))
        self.run("status", "--wait")

    def tune_masters(self, flag, value):
        for address in self.config.masters:
            self.signal(address)
            if flag not in (command := self.servers[address]["command"]):
                command += [flag, value]
            command[command.index(flag) + 1] = value
        self.restart(*self.config.masters)
