"""Files that are left open, writers that fail, and threads that outlive the main one."""

import asyncio
import contextlib
import errno
import gc
import gzip
import io
import subprocess
import sys
import textwrap
import zipfile

import fsspec
import pandas
import pyarrow.fs
import pytest

import gfs
import gfs.aio
from support import eventually


@pytest.fixture
def python(cluster, home):
    """Runs a program, in which `path` is a file's name."""

    def run(program, **variables):
        text = f"path = '{home}/a'\n{textwrap.dedent(program)}"
        options = {"env": {**cluster.env, **variables}, "text": True, "timeout": 120}
        done = subprocess.run([sys.executable, "-c", text], capture_output=True, **options)
        return done.returncode, done.stderr

    return run


def test_a_client_closes_the_files_that_were_left_open(cluster, client, home):
    with gfs.Client(cluster.config) as other:
        files = [other.open(f"{home}/{mode}", mode) for mode in ("wb", "ab")]
        for file in files:
            file.write(b"kept")
        text = io.TextIOWrapper(gzip.GzipFile(fileobj=other.open(f"{home}/gz", "wb"), mode="wb"))
        text.write("kept")
        draft = other.draft(f"{home}/draft")
        draft.write(b"undecided")
    assert [it.name for it in client.scandir(home)] == ["ab", "gz", "wb"]
    assert client.get(f"{home}/wb") == client.get(f"{home}/ab") == b"kept"
    assert gzip.decompress(client.get(f"{home}/gz")) == b"kept"


def test_a_client_s_close_fails_if_a_file_s_does(cluster, home):
    cluster.run("quota", home, "--bytes", "1")
    with pytest.raises(OSError) as caught, gfs.Client(cluster.config) as client:
        file = client.open(f"{home}/a", "wb")
        file.write(b"too much")
    assert caught.value.errno == errno.EDQUOT


def test_an_async_client_s_close_waits_for_appends(cluster, client, home):
    async def main():
        async with await gfs.aio.connect(cluster.config) as other:
            (await other.open(f"{home}/a", create=True)).append(b"kept")

    asyncio.run(main())
    assert client.get(f"{home}/a") == b"kept"


def test_an_exit_closes_the_files_that_were_left_open(python, client, home):
    assert python("""
        import atexit
        atexit.register(lambda: late.write(b"kept"))
        import fsspec, gfs, io, zipfile
        client = gfs.Client()
        late = client.open(path + "late", "ab")
        (binary := client.open(path + "binary", "wb")).write(b"kept")
        (text := io.TextIOWrapper(client.open(path + "text", "ab"))).write("kept")
        (url := fsspec.open(f"gfs://{path}url", "w").open()).write("kept")
        (archive := zipfile.ZipFile(client.open(path + "zip", "wb"), "w")).writestr("a", "kept")
    """) == (0, "")
    for name in ["late", "binary", "text", "url"]:
        assert client.get(f"{home}/a{name}") == b"kept", name
    assert zipfile.ZipFile(client.open(f"{home}/azip")).read("a") == b"kept"


@pytest.mark.parametrize(
    "line",
    [
        "file = gfs.Client().open(path, 'wb'); file.write(b'too much')",
        "gfs.Client().open(path, 'wb').write(b'too much')",
        "fsspec.filesystem('gfs').open(path, 'w', compression='gzip').write('too much')",
    ],
)
def test_a_loss_that_no_caller_can_hear_of_fails_the_program(cluster, python, home, line):
    cluster.run("quota", home, "--bytes", "1")
    status, said = python(f"import fsspec, gfs; {line}")
    assert status == 120 and "quota" in said and f"{home}/a" in said


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("file.append(b'too much')", 0),
        ("file.truncate(9)", 0),
        ("file.write(b'too much'); file.flush()", 0),
        # An empty record is refused before it is sent, so the write is a loss of its own.
        ("try: file.append(b'')\n    finally: file.write(b'too much')", 120),
    ],
)
def test_an_error_that_the_program_has_had_is_not_repeated(cluster, python, home, call, expected):
    cluster.run("quota", home, "--bytes", "1")
    opening = "import gfs, pytest; file = gfs.Client().open(path, 'ab')"
    status, said = python(f"{opening}\nwith pytest.raises(OSError):\n    {call}")
    assert (status, "quota" in said) == (expected, expected != 0)


@pytest.mark.parametrize("collector", ["this thread", "the package's thread"])
def test_a_file_in_a_cycle_is_written_when_it_is_collected(cluster, client, fs, home, collector):
    gc.disable()
    try:
        cycle = [io.TextIOWrapper(gfs.Client(cluster.config).open(f"{home}/a", "wb"))]
        cycle += [fs.open(f"{home}/b", "w"), cycle]
        cycle[0].write("kept"), cycle[1].write("kept")
        del cycle
        gc.collect() if collector == "this thread" else client._thread.post(gc.collect)
        paths = [f"{home}/a", f"{home}/b"]
        eventually("both are there", lambda: fs.cat_ranges(paths, 0, 9) == [b"kept"] * 2, 60)
    finally:
        gc.enable()


def test_the_child_of_a_fork_leaves_its_parent_s_files_alone(python, client, home):
    assert python("""
        import gfs, os, sys, warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        (file := gfs.Client().open(path, "ab")).write(b"once")
        sys.exit(os.wait()[1] if os.fork() else 0)
    """) == (0, "")
    assert client.get(f"{home}/a") == b"once"


def test_a_thread_that_outlives_the_main_one_imports_and_connects(cluster, python, client, home):
    by_name = cluster.config.masters[0].replace("127.0.0.1", "localhost")
    program = """
        import threading
        def work():
            threading.main_thread().join()
            import gfs
            gfs.Client().open(path, "wb").write(bytes(9999))
        threading.Thread(target=work).start()
    """
    assert python(program, GFS_MASTER=by_name) == (0, "")
    assert client.get(f"{home}/a") == bytes(9999)


OPENERS = {
    "fsspec.open": lambda fs, url: fsspec.open(url, "w"),
    "fsspec.open, gzip": lambda fs, url: fsspec.open(url, "w", compression="gzip"),
    "text": lambda fs, url: fs.open(url, "w"),
    "text, xz": lambda fs, url: fs.open(url, "w", compression="xz"),
    "own wrapper": lambda fs, url: io.TextIOWrapper(fs.open(url, "wb")),
    "closing": lambda fs, url: contextlib.closing(fs.open(url, "w")),
}


@pytest.mark.parametrize("opener", OPENERS)
def test_a_writer_that_fails_leaves_the_old_file(fs, url, opener):
    fs.pipe(path := f"{url}/a", b"old")
    with pytest.raises(KeyError), OPENERS[opener](fs, path) as file:
        file.write("half")
        raise KeyError
    assert fs.cat(path) == b"old"
    try:
        raise KeyError
    except KeyError:
        with OPENERS[opener](fs, path) as file:
            file.write("a handler's report")
        assert fs.cat(path) != b"old"


def test_pandas_and_pyarrow_leave_the_old_file_when_they_fail(fs, home, url):
    fs.pipe(f"{home}/a", b"old")
    with pytest.raises(UnicodeEncodeError):
        pandas.DataFrame({"a": ["x"] * 9999 + ["é"]}).to_csv(f"{url}/a", encoding="ascii")
    arrow = pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(fs))
    with pytest.raises(KeyError), arrow.open_output_stream(f"{home}/a") as stream:
        stream.write(b"half")
        raise KeyError
    assert fs.cat(f"{home}/a") == b"old"


def test_a_close_publishes_unless_an_exception_is_passing(fs, home):
    (file := fs.open(f"{home}/handled", "w")).write("whole")
    try:
        next(iter([]))
    except StopIteration:
        file.close()
    with pytest.raises(SystemExit), fs.open(f"{home}/exited", "w") as file:
        file.write("whole")
        sys.exit(0)
    with pytest.raises(KeyError):
        file = fs.open(f"{home}/finally", "w")
        try:
            raise KeyError
        finally:
            file.close()
    with pytest.raises(KeyError):
        file = fs.open(f"{home}/raised again", "w")
        try:
            raise KeyError
        except KeyError:
            file.close()
            raise
    assert fs.cat(f"{home}/*") == {f"{home}/handled": b"whole", f"{home}/exited": b"whole"}


def test_a_program_that_dies_leaves_the_old_file(python, client, home):
    client.put(f"{home}/a", b"old")
    status, _ = python("""
        import fsspec
        (file := fsspec.filesystem("gfs").open(path, "w")).write("half")
        raise KeyError
    """)
    assert (status, client.get(f"{home}/a")) == (1, b"old")


def test_a_compressed_file_s_close_reports_a_refusal(cluster, fs, home):
    cluster.run("quota", home, "--bytes", "1")
    with pytest.raises(OSError) as caught, fs.open(f"{home}/a", "wb", compression="gzip") as file:
        file.write(b"too much")
    assert caught.value.errno == errno.EDQUOT


def test_a_transaction_keeps_dropped_files_and_leaves_out_failed_ones(fs, home):
    with fs.transaction:
        fs.open(f"{home}/a", "w").write("whole")
        with contextlib.suppress(KeyError), fs.open(f"{home}/b", "w"):
            raise KeyError
    assert fs.cat(f"{home}/*") == {f"{home}/a": b"whole"}
