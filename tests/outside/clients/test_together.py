"""Rust, Python and C++ on one file."""

import itertools
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import gfs
from gfs import records
from support import GFS, ROOT, TARGET, eventually

PYTHON_APPENDER = """
import sys, gfs
with gfs.Client() as client, client.open("/log", "ab") as log:
    for line in sys.stdin.buffer:
        log.append(line)
"""


def line(who, number):
    return f"{who} {number} {'x' * (number * 37 % 3000)}\n".encode()


def test_each_line_lands_once_as_the_primary_and_the_leader_are_killed(victim, tmp_path):
    with_gfs = {**os.environ, "PATH": f"{GFS.parent}:{os.environ['PATH']}"}
    subprocess.run([ROOT / "tools/cpp/build", tmp_path], env=with_gfs, check=True)
    commands = {
        "rust": [GFS, "append", "/log"],
        "python": [sys.executable, "-c", PYTHON_APPENDER],
        "c++": [tmp_path / "append", "/log", *victim.config.masters],
    }
    stop, fed = threading.Event(), dict.fromkeys(commands, 0)

    def feed(who):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(commands[who], env=victim.env, bufsize=0, **pipes) as appender:
            while not stop.wait(0.002):
                appender.stdin.write(line(who, fed[who]))
                fed[who] += 1
            return appender.communicate()[0], appender.returncode

    def await_progress():
        """Until each has appended lines that it had not been given yet."""
        wanted = [line(who, count + 150) for who, count in fed.items()]

        def have_landed():
            assert not [it.result() for it in feeders.values() if it.done()]
            data = client.get("/log")
            return all(it in data for it in wanted)

        eventually("all three get on", have_landed)

    with gfs.Client(victim.config) as client, ThreadPoolExecutor() as pool:
        client.put("/log", b"")
        feeders = {who: pool.submit(feed, who) for who in commands}
        try:
            for _ in range(2):
                await_progress()
                victim.signal(primary := victim.primary("/log"))
                await_progress()
                victim.signal(leader := victim.leader())
                await_progress()
                victim.restart(primary, leader)
        finally:
            stop.set()
    assert {who: it.result() for who, it in feeders.items()} == {
        "rust": (b"", 0),
        "python": (b"", 0),
        "c++": (f"{fed['c++']} lines appended and read back\n".encode(), 0),
    }
    lines = victim.run("cat", "/log").splitlines(keepends=True)
    assert len(lines) == sum(fed.values())
    for who, count in fed.items():
        own = [it for it in lines if it.startswith(who.encode())]
        assert own == [line(who, number) for number in range(count)]
    victim.run("fsck", "--deep")


def test_framed_records_pass_between_rust_and_python(cluster, client):
    examples = TARGET / "debug/examples"
    for _ in range(2):
        subprocess.run([examples / "producer", "7"], env=cluster.env, check=True)
    found = list(records.read(client.open("/queue")))
    assert [(it.producer, it.sequence, it.data) for it in found] == [
        (7, n, f"event {n}".encode()) for n in range(1000)
    ]
    # Among them are a frame inside a frame, and what must be stuffed.
    sent = [b"", b"plain", b"\xf5gr", b"a\xf5gr\x01b\xf5gr\x00", b"\xf5gr\x01" * 3000, b"last"]
    with client.open("/queue", "ab") as queue:
        offsets = [queue.append(records.frame(9, n, data)) for n, data in enumerate(sent[:-1])]
        queue.append(records.frame(9, 1, b"sent again"))
        queue.append(b"\xf5gr\x01 not a frame")
        offsets.append(queue.append(records.frame(9, 9, sent[-1])))
    with subprocess.Popen([examples / "consumer"], env=cluster.env, stdout=subprocess.PIPE) as rust:
        printed = list(itertools.islice(rust.stdout, 1000 + len(sent)))
        rust.kill()
    assert [it.decode() for it in printed[1000:]] == [
        f"{offset}: producer 9: {data.decode(errors='replace')}\n"
        for offset, data in zip(offsets, sent, strict=True)
    ]
    data, decoder = client.get("/queue")[offsets[0] - 5 :], records.Decoder(offsets[0] - 5)
    found = [it for at in range(0, len(data), 7) for it in decoder.feed(data[at : at + 7])]
    assert [(it.offset, it.data) for it in found] == list(zip(offsets, sent, strict=True))


def test_the_benchmark_has_each_language_read_what_the_other_wrote(tmp_path):
    flags = ["--size", "16MiB", "--clients", "2", "--rounds", "1", "--json", "--dir", tmp_path]
    printed = subprocess.check_output([TARGET / "debug/gfs-bench", "python", *flags])
    results = [json.loads(it) for it in printed.splitlines()]
    assert [
        (it["workload"], side["name"], side["bytes"]) for it in results for side in it["contenders"]
    ] == [(verb, name, 16 << 20) for verb in ["write", "read"] for name in ["rust", "python"]]
