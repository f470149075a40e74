"""Hosts in namespaces of their own, joined by one switch and to nothing else."""

import json
import subprocess
from pathlib import Path

from support import ROOT

NODES = [f"node{number}" for number in range(1, 6)]
DESK = "desk"
ADDRESSES = {name: f"10.77.0.{place + 1}" for place, name in enumerate([*NODES, DESK])}


def commands(page, *headings):
    """The shell blocks of a page of the docs: those under these headings, or all."""
    sections = (ROOT / "docs" / page).read_text().split("\n## ")
    chosen = [next(it for it in sections if it.startswith(f"{name}\n")) for name in headings]
    blocks = [part.split("```")[0] for it in chosen or sections for part in it.split("```sh\n")[1:]]
    assert blocks
    return "".join(blocks)


class Lab:
    def __init__(self, folder):
        self.folder = folder
        self.holders = []
        self.pids = {}

    def hold(self, *command):
        """Starts a process that says when it is up, and ends when its input does."""
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.holders.append(holder)
        assert holder.stdout.readline() == b"up\n"
        return holder.pid

    def start(self):
        hosts = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
        (self.folder / "hosts").write_text("127.0.0.1 localhost\n" + hosts)
        keygen = ["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", self.folder / "key"]
        subprocess.run(keygen, check=True)
        self.pids["switch"] = self.hold("unshare", "--net", "sh", "-c", "echo up; exec cat")
        self.ip("switch", "link add name bridge0 up type bridge")
        own = ["--net", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc"]
        for name, address in ADDRESSES.items():
            pid = self.hold("unshare", *own, Path(__file__).with_name("boot"), name, self.folder)
            self.pids[name] = int(Path(f"/proc/{pid}/task/{pid}/children").read_text())
            self.ip("switch", f"link add {name} type veth peer name eth0 netns {self.pids[name]}")
            self.ip("switch", f"link set {name} master bridge0 up")
            self.ip(name, f"address add {address}/24 dev eth0")
            self.ip(name, "link set eth0 up")

    def stop(self):
        for holder in self.holders:
            holder.stdin.close()
        for holder in self.holders:
            holder.wait()

    def ip(self, host, words):
        subprocess.run([*self.network_of(host), "ip", *words.split()], check=True)

    def network_of(self, host):
        return ["nsenter", f"--net=/proc/{self.pids[host]}/ns/net"]

    def command(self, script, host=DESK):
        """Runs as the operator, who is not root."""
        enter = ["nsenter", "--target", str(self.pids[host]), "--net", "--mount", "--uts", "--pid"]
        user = ["setpriv", "--reuid=ops", "--regid=ops", "--clear-groups", "--reset-env"]
        prologue = (
            "set -euo pipefail; cd; [ ! -d cluster ] || export GFS_CONFIG=~/cluster/client.toml\n"
        )
        return [*enter, *user, "bash", "-c", prologue + script]

    def run(self, script, host=DESK):
        done = subprocess.run(
            self.command(script, host), stdin=subprocess.DEVNULL, capture_output=True, timeout=900
        )
        output = done.stdout.decode(errors="replace")
        assert done.returncode == 0, f"{script}\n{output[-4000:]}\n{done.stderr.decode()[-4000:]}"
        return output

    def spawn(self, script):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(self.command(script), text=True, **pipes)

    def status(self):
        return json.loads(self.run("gfs status --json"))

    def home(self, host=DESK):
        return self.folder / host / "plain/home/ops"

    def units(self, host):
        return [f"gfs-{it.stem}" for it in (self.folder / host / "etc/gfs").glob("*.toml")]

    def cut_power(self, host):
        """Its peers hear nothing more, not even that its connections have closed."""
        self.ip("switch", f"link set {host} down")
        for unit in self.units(host):
            self.run(f"sudo systemctl kill {unit}", host)

    def restore_power(self, host):
        self.ip("switch", f"link set {host} up")
        for unit in self.units(host):
            self.run(f"sudo systemctl start {unit}", host)
