"""One cluster for this suite, set up by the deployment guide's own commands."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from deployment.lab import ADDRESSES, DESK, NODES, Lab, commands
from support import GFS, ROOT

# The only departure from the guide: a chunk that is being written is repaired after 3 s, not 60.
HASTE = """for file in cluster/hosts/*/master.toml; do echo 'lease = "3s"' >>$file; done\n"""


@pytest.fixture(scope="session")
def lab():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        lab = Lab(Path(folder))
        try:
            lab.start()
            subprocess.run([ROOT / "tools/deploy/build-deb", GFS, lab.home()], check=True)
            for node in NODES:
                lab.run("sudo mkdir -p /srv/gfs/disk1", node)
            guide = commands("deployment.md")
            copying = commands("deployment.md", "Copy them, and check the machines")
            assert lab.run(guide.replace(copying, HASTE + copying)).endswith("99999\n100000\n")
            yield lab
        finally:
            lab.stop()


@pytest.fixture(scope="session")
def browser(lab):
    """Chromium at the operator's desk."""
    wrapper = lab.folder / "chromium"
    enter = " ".join(lab.network_of(DESK))
    wrapper.write_text(f'#!/bin/sh\nexec {enter} {shutil.which("chromium")} "$@"\n')
    wrapper.chmod(0o755)
    names = ",".join(f"MAP {name} {address}" for name, address in ADDRESSES.items())
    flags = [f"--host-resolver-rules={names}", "--no-proxy-server"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=wrapper, args=flags)


@pytest.fixture(scope="session")
def prometheus(lab):
    """Asks a Prometheus that runs on the file that `gfs init` wrote."""
    flags = "--config.file cluster/prometheus/prometheus.yml --web.listen-address 127.0.0.1:9090"
    server = lab.spawn(
        f"prometheus {flags} --storage.tsdb.path metrics &>prometheus.log & read; kill $!"
    )

    def query(expression):
        url = "127.0.0.1:9090/api/v1/query"
        reply = lab.run(
            f"curl -s --retry 60 --retry-all-errors --retry-delay 1 -f {url} --data-urlencode 'query={expression}'"
        )
        return json.loads(reply)["data"]["result"]

    yield query
    server.communicate("\n")
