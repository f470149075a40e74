"""A write that cannot be stored fails, also for a program that ignores the result of `close`."""

import subprocess
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from mount.mounting import mounted, shell, stopped


def complaint(script, folder):
    done = subprocess.run(["bash", "-ec", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 1
    return done.stderr


@pytest.mark.parametrize("script", ["echo x >>log", "echo x >new", "echo x 1<>empty"])
def test_a_shell_hears_of_a_full_quota(cluster, home, one, script):
    shell("head -c 9000 /dev/zero >log; touch empty", one.path)
    cluster.run("quota", home, "--bytes", "9000")
    assert "Disk quota exceeded" in complaint(script, one.path)


@pytest.mark.parametrize(("redirection", "lines"), [(">", 20), (">", 700), (">>", 700)])
def test_a_stream_fails_at_the_line_that_passes_the_quota(cluster, home, one, redirection, lines):
    cluster.run("quota", home, "--bytes", 100 * lines)
    script = f"for n in $(seq {lines + 1}); do printf '%099d\\n' $n; done {redirection}log"
    assert "Disk quota exceeded" in complaint(script, one.path)
    assert (one / "log").read_text().split() == [f"{n:099}" for n in range(1, lines + 1)]


def test_two_streams_at_a_full_quota_lose_no_line_that_a_write_has_accepted(
    cluster, home, one, other
):
    cluster.run("quota", home, "--bytes", 50_000)
    (one / "log").touch()

    def append_until_refused(mount, name):
        script = f"n=0; while printf '{name}%098d\\n' $n; do n=$((n + 1)); done >>log; echo $n"
        return [f"{name}{n:098}" for n in range(int(shell(script, mount.path)))]

    with ThreadPoolExecutor() as pool:
        first, second = pool.map(append_until_refused, [one, other], "ab")
    assert sorted((one / "log").read_text().split()) == first + second


def test_a_shell_hears_of_an_outage_and_the_log_gives_the_cause(cluster, home, tmp_path):
    chunkservers = [it for it in cluster.servers if it not in cluster.config.masters]
    with (
        (tmp_path / "log").open("w") as log,
        mounted(cluster, "--root", home, "--deadline", "3s", log=log) as hasty,
    ):
        (hasty / "log").touch()
        with stopped(cluster, chunkservers):
            assert "Input/output error" in complaint("echo x >>log", hasty.path)
    assert "request_failed" in (tmp_path / "log").read_text()


def test_a_stream_of_writes_does_not_wait_for_the_servers(cluster, one):
    def write_while_stopped():
        with (one / "log").open("ab", buffering=0) as log, ThreadPoolExecutor() as pool:
            log.write(b"a")
            with stopped(cluster, cluster.servers):
                writes = pool.submit(lambda: [log.write(b"a") for _ in range(20)])
                return wait([writes], timeout=2).done

    # On a busy machine the second write can come too late to continue the stream.
    assert any(write_while_stopped() for _ in range(5))
