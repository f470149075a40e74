"""The packaged cluster, watched and operated as the docs say. Each test leaves it healthy."""

import json
import re
import socket
import subprocess

import pytest

from deployment.lab import NODES, commands
from deployment.load import Load
from support import GFS, ROOT, TARGET, eventually

SHOTS = TARGET / "screenshots"
ODD_NAME = "<img src=x onerror=alert(1)>&\"'#?%41"


def open_page(lab, browser, config="cluster/client.toml"):
    context = browser.new_context(ignore_https_errors=True, viewport={"width": 1200, "height": 800})
    page, link = context.new_page(), lab.run(f"gfs status --page --config {config}").strip()
    site = link.split("/login")[0]
    page.strangers = []
    page.on("request", lambda it: it.url.startswith(site) or page.strangers.append(it.url))
    page.goto(link)
    return page, link, site


def shows(page, site, selector, pattern):
    page.goto(site)
    return re.search(pattern, page.inner_text(selector))


def test_servers_run_without_privileges_from_sound_units(lab):
    for node in NODES:
        owners = lab.run("ps -o user= -C gfs", node).split()
        assert owners == ["gfs"] * len(lab.units(node))
        assert set(lab.run("stat -c %U:%a /etc/gfs/*.pem", node).split()) == {"gfs:600"}
    units = "/lib/systemd/system/gfs-{master,chunkserver}.service"
    assert lab.run(f"systemd-analyze verify --man=no {units} 2>&1", "node1") == ""
    lab.run(f"systemd-analyze security --offline=true --threshold=20 {units}", "node1")
    files = lab.run("dpkg -L gfs")
    assert "man1/gfs-admin-issue.1.gz" in files and "bash-completion/completions/gfs" in files
    assert "PROBLEM" not in (report := lab.run("gfs doctor")) and report.count(" answers") == 8


def test_a_server_tells_systemd_when_it_listens(tmp_path):
    subprocess.run([GFS, "format", "master", tmp_path / "m"], check=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.settimeout(120)
        variables = {"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode()}
        command = [GFS, "master", "--dir", tmp_path / "m", "--listen", "127.0.0.1:0"]
        with subprocess.Popen(command, env=variables) as master:
            try:
                assert systemd.recv(100) == b"READY=1"
            finally:
                master.kill()


def test_each_http_path_is_open_only_to_whom_it_should_be(lab):
    def status(url, credential=None, flags=""):
        flags += f" --cert {credential}" if credential else ""
        return lab.run(
            f"curl -so /dev/null -w '%{{http_code}}' --cacert cluster/ca.crt {flags} https://{url} || true"
        )

    callers = [None, "alice.pem", "cluster/prometheus/monitor.pem", "cluster/admin.pem"]
    for url, expected in [
        ("node1:7780/healthz", "200 200 200 200"),
        ("node2:7781/healthz", "200 200 200 200"),
        ("node1:7780/metrics", "403 403 200 200"),
        ("node2:7781/metrics", "403 403 200 200"),
        ("node1:7780/", "403 200 200 200"),
        ("node1:7780/files", "403 200 403 200"),
    ]:
        assert [status(url, it) for it in callers] == expected.split(), url
    assert status("node1:7780/", "cluster/admin.pem", "-X DELETE") == "405"
    assert status("node1:7780/healthz", flags="--tls-max 1.2") == "000"


def test_prometheus_scrapes_every_server_and_knows_every_metric_of_the_rules(lab, prometheus):
    assert "SUCCESS: 15 rules" in lab.run(commands("monitoring.md"))
    eventually("all are scraped", lambda: len(prometheus("gfs_server_healthy == 1")) == 8)
    assert len(prometheus("gfs_cluster_chunkserver_up == 1")) == 5
    assert prometheus('sum(gfs_request_bytes_total{op="write"}) >= 588895')
    for name in set(re.findall(r"gfs_\w+", (ROOT / "tools/deploy/alerts.yml").read_text())):
        assert prometheus(name), name
    for url in ["node1:7780", "node2:7781"]:
        text = lab.run(
            f"curl -s --cacert cluster/ca.crt --cert cluster/admin.pem https://{url}/metrics"
        )
        manual = (ROOT / "docs/monitoring.md").read_text()
        for name in re.findall(r"# TYPE (\w+)", text):
            assert re.sub("^gfs_(cluster|disk)", "", name) in manual, name


def test_the_status_page_shows_health_and_only_the_files_that_its_visitor_may_see(lab, browser):
    (lab.home() / "odd").write_text(ODD_NAME)
    lab.run(
        """gfs mkdir /secret "/alice/$(<odd)" && gfs chmod 700 /secret
        echo x | gfs put - /secret/plans
        echo x | gfs put - "/alice/$(<odd)/$(<odd)" """
    )
    page, link, site = open_page(lab, browser)
    with Load(lab):
        eventually(
            "the charts move",
            lambda: shows(page, site, "#throughput", r"(?s)(peak [\d.]+ [KM]iB.*){2}"),
        )
        eventually("it is healthy", lambda: shows(page, site, "#health", "Healthy"))
        page.screenshot(path=SHOTS / "healthy.png", full_page=True)
    assert re.findall(r"Rack (\w): (\d) of \2 alive", page.inner_text("#chunkservers")) == [
        ("a", "2"),
        ("b", "2"),
        ("c", "1"),
    ]
    assert "leader" in page.inner_text("#masters") and "disk up" in page.inner_text("#events")
    page.goto(f"{site}/files?path=/secret")
    assert "plans" in page.inner_text("#files") and page.strangers == []
    assert browser.new_context(ignore_https_errors=True).new_page().goto(link).status == 403

    page, _, site = open_page(lab, browser, "alice.toml")
    assert page.inner_text("#visitor") == "user alice" and page.locator("#events").count() == 0
    assert page.goto(f"{site}/files?path=/secret").status == 403 and "plans" not in page.content()
    page.click("nav >> text=Files")
    page.click("td >> text=alice/")
    page.screenshot(path=SHOTS / "files.png")
    page.click("td.name a")
    page.wait_for_url("**onerror**")
    assert page.inner_text("td.name") == ODD_NAME and page.locator("img").count() == 0

    lab.run(
        "gfs admin issue user eve --uid 7; sed s/admin.pem/eve.pem/ cluster/client.toml >eve.toml"
    )
    page, _, site = open_page(lab, browser, "eve.toml")
    assert page.inner_text("#visitor") == "user eve"
    lab.run("gfs admin revoke eve")
    assert page.goto(site).status == 403


def test_clients_see_no_error_as_a_rack_is_lost_and_every_process_restarts(
    lab, browser, prometheus
):
    lab.run("gfs admin hand-over node1:7700")
    lab.run("for n in $(seq 20); do seq 50000 | gfs put - /alice/kept-$n; done")
    with Load(lab) as load:
        lab.cut_power("node1")
        lab.cut_power("node2")
        load.await_progress()
        page, _, site = open_page(lab, browser)
        eventually("the page says so", lambda: shows(page, site, "#chunkservers", "Rack a: 0 of 2"))
        assert "Degraded" in page.inner_text("#health") and "to go" in page.inner_text("#repair")
        alert = 'ALERTS{alertname="GfsChunkserverDead", rack="a"}'
        eventually("Prometheus notices", lambda: len(prometheus(alert)) == 2)
        page.goto(site)
        page.screenshot(path=SHOTS / "degraded.png", full_page=True)
        page.close()
        lab.run("for n in $(seq 20); do gfs cat /alice/kept-$n | cmp - <(seq 50000); done")
        lab.restore_power("node1")
        lab.restore_power("node2")
        lab.run("gfs status --wait")

        before = [lab.run("cat /run/gfs-*.pid", node).split() for node in NODES]
        lab.run(commands("runbook.md", "Upgrade one process at a time"))
        after = [lab.run("cat /run/gfs-*.pid", node).split() for node in NODES]
        assert all(set(old).isdisjoint(new) for old, new in zip(before, after, strict=True))
    lab.run("gfs status --wait; gfs fsck --deep")


@pytest.mark.parametrize("task", ["Replace a disk", "Replace a chunkserver", "Replace a master"])
def test_clients_see_no_error_as_parts_are_replaced(lab, task):
    def parts():
        status = lab.status()
        disks = [disk for server in status["chunkservers"] for disk in server["disks"]]
        return {it["id"] for it in disks + status["masters"]}

    before = parts()
    with Load(lab):
        lab.run(commands("runbook.md", task))
    assert len(before - parts()) == len(parts() - before) == 1
    lab.run("gfs status --wait; gfs fsck --deep")


def test_a_backup_is_restored(lab):
    lab.run(commands("security.md"))
    lab.run(commands("runbook.md", "Back up the metadata"))
    lab.run("gfs mkdir /later")
    lab.run(commands("runbook.md", "Restore a backup"))
    assert lab.run("gfs ls /").split().count("later") == 0
    lab.run("gfs cat /alice/numbers --config alice.toml | cmp - <(seq 100000)")
    listed = json.loads(lab.run("gfs admin credentials --json"))
    assert [it["revoked"] for it in listed if it["name"] == "bob"] == [True]
