"""The Python package on a sound cluster."""

import asyncio
import concurrent.futures
import errno
import io
import itertools
import multiprocessing
import os
import random
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import gfs
import gfs.aio
from cluster import CHUNK
from gfs import records
from gfs._schema import BULK, plain
from support import ROOT


@pytest.mark.parametrize("seed", range(4))
def test_a_file_behaves_as_a_local_one(cluster, client, home, tmp_path, seed):
    chance = random.Random(seed)
    with client.open(f"{home}/a", "wb+") as ours, open(tmp_path / "a", "wb+") as local:
        for step in range(150):
            # It is tiny at first.
            scale = 500 if step < 15 else chance.choice([100, 70_000, 3 * CHUNK])
            size = chance.randrange(scale)
            name, *arguments = chance.choice(
                [
                    ("write", chance.randbytes(size)),
                    ("write", chance.randbytes(size // 9)),
                    ("read", size),
                    ("readline",),
                    ("seek", size),
                    ("seek", size),
                    ("seek", 0, os.SEEK_END),
                    ("truncate", size * chance.randrange(3)),
                    ("tell",),
                ]
            )
            local.flush()
            is_same = getattr(ours, name)(*arguments) == getattr(local, name)(*arguments)
            assert is_same, (step, name, size)
            local.seek(0, os.SEEK_CUR)
    assert cluster.run("cat", f"{home}/a") == (tmp_path / "a").read_bytes()


def test_a_write_goes_beyond_the_end_of_a_file_that_another_has_cut(client, home):
    client.put(path := f"{home}/a", b"old")
    with client.open(path, "rb+") as writer, client.open(path, "rb+") as other:
        for offset in [CHUNK, 2 * CHUNK]:
            other.truncate(0)
            writer.seek(offset)
            writer.write(b"far")
            writer.flush()
            assert client.get(path) == bytes(offset) + b"far"


def test_the_namespace(client, home):
    client.mkdir(f"{home}/a/b", parents=True)
    client.put(f"{home}/a/b/big", data := os.urandom(CHUNK + 1))
    client.put(odd := os.fsencode(home) + b"/a/\xff \n", b"tiny")
    client.snapshot(f"{home}/a", f"{home}/copy")
    with client.open(f"{home}/a/b/big", "rb+") as file:
        file.write(b"changed")
    assert client.get(f"{home}/copy/b/big") == data
    assert client.get(f"{home}/a/b/big") == b"changed" + data[7:]
    assert [os.fsencode(it.name) for it in client.scandir(f"{home}/a")] == [b"b", b"\xff \n"]
    assert [it.name for it in client.find(f"{home}/c*/**/big")] == [f"{home}/copy/b/big"]
    assert client.usage(f"{home}/a") == gfs.Usage(bytes=CHUNK + 5, files=2, directories=1)
    client.chmod(odd, 0o600)
    client.chown(odd, group=5)
    client.set_goal(odd, 2)
    client.rename(odd, f"{home}/moved")
    client.remove(f"{home}/moved")
    client.undelete(f"{home}/moved")
    found = client.stat(f"{home}/moved")
    assert (found.size, found.mode, found.owner, found.group, found.goal) == (4, 0o600, 0, 5, 2)


def test_errors_are_the_usual_ones_and_name_the_path(cluster, client, home):
    client.put(file := f"{home}/file", b"x")
    for error, call, path in [
        (FileNotFoundError, client.open, f"{home}/none"),
        (FileExistsError, lambda it: client.open(it, "xb"), file),
        (IsADirectoryError, client.open, home),
        (NotADirectoryError, client.mkdir, f"{file}/below"),
    ]:
        with pytest.raises(error) as caught:
            call(path)
        assert caught.value.filename == path
    cluster.run("quota", home, "--files", "1")
    for number, call in [
        (errno.ENOTEMPTY, lambda: client.remove(home)),
        (errno.EINVAL, lambda: client.stat("no/slash")),
        (errno.ENAMETOOLONG, lambda: client.stat("/a" * 3000)),
        (errno.EFBIG, lambda: client.open(file, "ab").append(bytes(CHUNK // 4 + 1))),
        (errno.EDQUOT, lambda: client.mkdir(f"{home}/more")),
    ]:
        with pytest.raises(OSError) as caught:
            call()
        assert caught.value.errno == number
    with pytest.raises(io.UnsupportedOperation):
        client.open(file).write(b"y")
    assert client.get(file) == b"x"


def test_threads_append_while_a_reader_follows(client, home):
    def append(who):
        with client.open(f"{home}/log", "ab") as log:
            return {
                log.append(it): it for it in (b"%d %d %9000s\n" % (who, n, b"") for n in range(50))
            }

    client.put(f"{home}/log", b"")
    with ThreadPoolExecutor() as pool:
        placed = pool.map(append, range(5))
        followed = list(itertools.islice(client.open(f"{home}/log").follow(), 250))
    offsets = itertools.accumulate(map(len, followed), initial=0)
    assert dict(zip(offsets, followed, strict=False)) == {
        k: v for it in placed for k, v in it.items()
    }


def test_asyncio(cluster, home):
    async def main():
        async with await gfs.aio.connect(cluster.config) as client:
            await asyncio.gather(*(client.put(f"{home}/{n:04}", b"") for n in range(1100)))
            assert [it.name async for it in client.scandir(home)] == [
                f"{n:04}" for n in range(1100)
            ]
            async with await client.open(f"{home}/0000") as file:
                appends = [file.append(records.frame(1, n, b"%900d" % n)) for n in range(3000)]
                found = records.read_async(await client.open(f"{home}/0000"), follow=True)
                for n, append in enumerate(appends):
                    record = await anext(found)
                    assert (record.offset, int(record.data)) == (await append, n)

    asyncio.run(main())


def test_an_interrupt_in_a_write_loses_none_of_what_was_written_before(client, home, monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    with client.open(f"{home}/a", "wb") as file:
        file.write(b"a" * (8 << 20))
        file.write(b"b")
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(concurrent.futures.Future, "result", interrupted)
            file.flush()
        file.write(b"c")
    assert client.get(f"{home}/a") == b"a" * (8 << 20) + b"bc"


def test_a_program_that_leaves_a_file_open_still_exits(cluster, home):
    program = f"import gfs; file = gfs.Client().open('{home}/a', 'wb'); file.write(bytes(64 << 20))"
    subprocess.run([sys.executable, "-c", program], env=cluster.env, check=True, timeout=120)


def test_a_draft_that_lost_the_race_for_its_name_stays_unpublished(client, home):
    with client.draft(f"{home}/a") as draft:
        client.put(f"{home}/a", b"winner")
        with pytest.raises(FileExistsError):
            draft.publish(replace=False)
    assert client.get(f"{home}/a") == b"winner"


def test_nothing_lands_after_an_append_that_a_shutdown_cancelled(cluster, home):
    async def main():
        async with await gfs.aio.connect(cluster.config) as client:
            file, others = await client.open(f"{home}/a", create=True), asyncio.all_tasks()
            first = file.append(b"first")
            [worker] = asyncio.all_tasks() - others
            await asyncio.sleep(0)
            worker.cancel()
            await asyncio.wait([first])
            with pytest.raises(OSError, match="earlier change"):
                await file.append(b"second")

    asyncio.run(main())


def put_from_child(config, path):
    with gfs.Client(config) as client:
        client.put(path, bytes(10_000))


def test_a_forked_child_makes_a_client_of_its_own(cluster, client, home):
    child = multiprocessing.get_context("fork").Process(
        target=put_from_child, args=[cluster.config, f"{home}/a"]
    )
    child.start()
    child.join()
    assert (child.exitcode, client.get(f"{home}/a")) == (0, bytes(10_000))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_from_windows_reads_and_a_wrong_key_is_named(tmp_path, encoding):
    text = 'masters = ["[::1]:7700"]\r\ndeadline = "1m 30s"\r\n'
    (path := tmp_path / "client.toml").write_bytes(text.encode(encoding))
    assert gfs.Config.from_file(path) == gfs.Config(masters=["[::1]:7700"], deadline=90)
    path.write_bytes((text + 'rak = "a"').encode(encoding))
    with pytest.raises(ValueError, match=r"line 3.*`rack`"):
        gfs.Config.from_file(path)


def test_the_manual_s_examples_run(cluster):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    assert len(examples) == 4
    for example in examples:
        done = subprocess.run([sys.executable, "-c", example], env=cluster.env, capture_output=True)
        said = re.findall(r"# prints (.*)", example)
        assert (done.stdout.decode().splitlines(), done.stderr, done.returncode) == (said, b"", 0)


def test_an_error_of_a_later_release_keeps_its_message():

    def encoded(code, retry):
        error = {"code": code, "retry": retry, "message": "new"}
        return BULK.Reply.new_message(id=1, answer={"error": error}, parts=[{}]).to_bytes()

    # The two differ only in the low bytes of those enums.
    pairs = zip(encoded("busy", "here"), encoded("io", "master"), strict=True)
    later = bytes(one if one == other else 0x7F for one, other in pairs)
    with (
        BULK.Reply.from_bytes(later) as new,
        BULK.Reply.from_bytes(encoded("other", "never")) as old,
    ):
        assert plain(new) == old.to_dict()


def test_a_small_file_is_stored_without_a_lease(victim):
    data = os.urandom(20_000)
    with gfs.Client(victim.config) as client:
        client.put("/first", data)
        for number in range(20):
            client.put(f"/put{number}", data)
            with client.open(f"/written{number}", "xb") as file:
                file.write(data)
        calls = victim.report("trace", "--summary")["master"]
        assert (calls["putStaged"], calls["writeStaged"], "lease" in calls) == (21, 20, False)
        assert calls["tickets"] < 10
        client.mkdir("/single")
        client.set_goal("/single", 1)
        client.put("/single/f", data)
        assert len(victim.report("locate", "/single/f")["chunks"][0]["replicas"]) == 1
        victim.signal(victim.report("locate", "/first")["chunks"][0]["replicas"][0]["addr"])
        for number in range(20):
            client.put(f"/put{number}", data[number:])
            assert client.get(f"/put{number}") == data[number:]
            assert client.get(f"/written{number}") == data
