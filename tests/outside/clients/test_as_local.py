"""Where a user of a local disk knows what to expect: appends, names, modes and whole reads."""

import asyncio
import errno
import io
import os
import stat
import zipfile
from concurrent.futures import ThreadPoolExecutor

import fastavro
import fsspec
import pandas
import pytest

import gfs
import gfs._reading
from cluster import CHUNK


@pytest.mark.parametrize("mode", ["ab", "ab+"])
def test_append_mode_stands_at_the_end(client, home, mode):
    with client.open(path := f"{home}/a", "ab") as first:
        first.append(b"12345")
        with client.open(path, mode) as second:
            assert second.tell() == 5
            second.write(b"67")
            assert second.tell() == 7
            first.append(b"890")
            second.flush()
            assert second.tell() == 10


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("first", ["w", "a"])
def test_text_has_one_byte_order_mark(fs, url, tmp_path, encoding, first):
    for place in [url, tmp_path]:
        for mode in [first, "a"]:
            pandas.DataFrame({"é": [1]}).to_csv(f"{place}/a", mode=mode, encoding=encoding)
    assert fs.cat(f"{url}/a") == (tmp_path / "a").read_bytes()


def test_fastavro_appends(fs, home):
    schema = {"type": "record", "name": "row", "fields": [{"name": "n", "type": "int"}]}
    for n, mode in enumerate(["wb", "a+b", "a+b"]):
        with fs.open(f"{home}/a", mode) as file:
            fastavro.writer(file, schema, [{"n": n}])
    assert [it["n"] for it in fastavro.reader(fs.open(f"{home}/a"))] == [0, 1, 2]


def test_an_archive_is_as_on_a_local_disk(fs, home):
    with fs.open(f"{home}/a", "wb") as ours:
        for file in [ours, local := io.BytesIO()]:
            with zipfile.ZipFile(file, "w") as archive:
                for n in range(300):
                    archive.writestr(zipfile.ZipInfo(str(n)), bytes(n))
    assert fs.cat(f"{home}/a") == local.getvalue()


def test_long_appends_from_several_writers_keep_their_lines_whole(fs, home, url):
    def append(who):
        frame = pandas.DataFrame({"who": who, "n": range(CHUNK // 16)})
        frame.to_json(f"{url}/a", mode="a", orient="records", lines=True)

    with ThreadPoolExecutor() as pool:
        list(pool.map(append, range(3)))
    found = pandas.read_json(f"{url}/a", lines=True)
    assert [list(it["n"]) for _, it in found.groupby("who")] == [list(range(CHUNK // 16))] * 3


def test_a_long_append_is_in_one_piece_or_fails(client, home):
    data, refused = os.urandom(2 * CHUNK) + b"!", []
    with client.open(path := f"{home}/a", "ab") as file:
        file.write(data)
    assert client.get(path) == data

    def write_until_refused():
        with pytest.raises(OSError) as caught:
            for _ in range(20):
                with client.open(path, "ab") as file:
                    file.write(data)
                assert data in client.get(path)[-len(data) - 9999 :]
        refused.append(caught.value.errno)

    with ThreadPoolExecutor() as pool, client.open(path, "ab") as other:
        writer = pool.submit(write_until_refused)
        while not writer.done():
            other.append(b"x")
    assert (writer.result(), refused) == (None, [errno.EFBIG])


def test_a_name_that_exists_is_no_pattern(fs, home, tmp_path):
    fs.pipe({f"{home}/{it}": it.encode() for it in ["x[1].csv", "x1.csv", "d[1]/a", "d1/a"]})
    assert fs.cat(f"{home}/x[1].csv") == b"x[1].csv"
    assert fs.cat(f"{home}/d[1]/*") == {f"{home}/d[1]/a": b"d[1]/a"}
    fs.get(f"{home}/d[1]", str(tmp_path), recursive=True)
    fs.put(f"{tmp_path}/d[1]", f"{home}/d1", recursive=True)
    assert fs.cat(f"{home}/d1/d[1]/a") == b"d[1]/a"
    fs.rm(f"{home}/x[1].csv")
    assert fs.glob(f"{home}/x*") == [f"{home}/x1.csv"]


def test_exists_answers_for_any_path(fs, home):
    fs.pipe(f"{home}/a/b", b"")
    assert fs.exists(f"{home}/a/./b") and fs.exists(f"{home}/a/../a/b")
    for path in ["n" * 256, "a/b/..", "none/../a", "a\0", "a/" * 3000]:
        assert not fs.exists(f"{home}/{path}")


@pytest.mark.parametrize("name", ["directory", "directory/file"])
def test_touch_dates_what_it_reaches_through_a_parent_that_it_makes(fs, home, name):
    fs.pipe(f"{home}/directory/file", b"")
    fs.client.utime(f"{home}/{name}", ns=(0, 0))
    fs.touch(f"{home}/new/../{name}", truncate=False)
    assert fs.info(f"{home}/{name}")["mtime"] > 0


def test_a_move_that_fails_leaves_no_directories(fs, home):
    fs.pipe(f"{home}/a/b", b"")
    for source, target in [("none", "x/y/z"), ("a", "a/x/y/z"), ("a/b", f"x/y/{'n' * 256}")]:
        with pytest.raises(OSError):
            fs.mv(f"{home}/{source}", f"{home}/{target}")
        assert fs.find(home, withdirs=True) == [home, f"{home}/a", f"{home}/a/b"]


@pytest.mark.usefixtures("umask")
def test_copies_of_what_is_private_are_private(fs, home, tmp_path):
    (tmp_path / "keys").mkdir(0o700)
    for name, mode in [("key", 0o600), ("script", 0o777)]:
        (tmp_path / "keys" / name).touch()
        (tmp_path / "keys" / name).chmod(mode)
    fs.put(f"{tmp_path}/keys", f"{home}/put", recursive=True)
    fs.copy(f"{home}/put", f"{home}/copy", recursive=True)
    fs.get(f"{home}/copy", f"{tmp_path}/got", recursive=True)
    for name, mode in [("", 0o700), ("key", 0o600), ("script", 0o755)]:
        found = [fs.info(f"{home}/{it}/{name}")["mode"] for it in ("put", "copy")]
        assert [*found, stat.S_IMODE(os.stat(tmp_path / "got" / name).st_mode)] == [mode] * 3


@pytest.mark.usefixtures("umask")
def test_a_private_file_stays_so_when_replaced_by_way_of_a_missing_directory(fs, client, home):
    fs.pipe({f"{home}/public": b"new", f"{home}/private": b"old"})
    fs.chmod(f"{home}/private", 0o600)
    fs.copy(f"{home}/public", f"{home}/missing/../private")
    assert (fs.cat(f"{home}/private"), client.stat(f"{home}/private").mode) == (b"new", 0o600)


@pytest.mark.usefixtures("umask")
def test_a_private_directory_stays_private_in_a_move_and_a_shallow_copy(fs, home, tmp_path):
    fs.mkdir(f"{home}/keys", mode=0o700)
    fs.pipe(f"{home}/keys/key", b"secret")
    fs.mv(f"{home}/keys/", f"{home}/moved/")
    fs.copy(f"{home}/moved", f"{home}/copy", recursive=True, maxdepth=1)
    fs.get(f"{home}/copy", f"{tmp_path}/got", recursive=True, maxdepth=1)
    fs.put(f"{tmp_path}/got", f"{home}/put", recursive=True, maxdepth=1)
    assert [fs.info(f"{home}/{it}")["mode"] for it in ("moved", "copy", "put")] == [0o700] * 3
    assert fs.cat(f"{home}/put/key") == b"secret"


@pytest.mark.parametrize("end", ["sub/..", "."])
def test_a_source_that_ends_in_dots_stays_inside_the_target(fs, home, tmp_path, end):
    fs.pipe({f"{home}/in/a": b"new", f"{home}/in/sub/b": b""})
    (out := tmp_path / "out").mkdir()
    fs.get(f"{home}/in/{end}", str(out), recursive=True)
    assert (os.listdir(tmp_path), sorted(os.listdir(out))) == (["out"], ["a", "sub"])


def test_two_files_never_get_one_name(fs, home):
    fs.pipe(files := {f"{home}/{it}/part": it.encode() for it in "ab"})
    for call, source in [(fs.mv, f"{home}/*/part"), (fs.mv, [*files]), (fs.copy, [*files])]:
        with pytest.raises(FileExistsError, match="would get this name"):
            call(source, f"{home}/out/")
        assert fs.cat(fs.find(home)) == files


@pytest.mark.parametrize("door", ["fs.open", "fsspec.open", "draft"])
def test_a_generator_that_is_closed_says_that_its_file_is_discarded(fs, home, url, door):
    def sink():
        doors = {
            "fs.open": lambda: fs.open(f"{home}/a", "wb"),
            "fsspec.open": lambda: fsspec.open(f"{url}/a", "wb"),
            "draft": lambda: fs.client.draft(f"{home}/a"),
        }
        with doors[door]() as file:
            while True:
                file.write((yield))

    fs.pipe(f"{home}/a", b"old")
    next(writer := sink())
    writer.send(b"half")
    with pytest.raises(OSError, match="generator"):
        writer.close()
    assert fs.cat(f"{home}/a") == b"old"


def test_a_download_replaces_local_bytes_only_when_it_is_whole(fs, home, tmp_path):
    class Failing(fsspec.Callback):
        def relative_update(self, _):
            raise TimeoutError

    fs.pipe(f"{home}/a", b"new")
    (local := tmp_path / "a").write_bytes(b"the only copy")
    (tmp_path / "twin").hardlink_to(local)
    with pytest.raises(TimeoutError):
        fs.get_file(f"{home}/a", local, callback=Failing())
    assert local.read_bytes() == b"the only copy"
    fs.get_file(f"{home}/a", local)
    assert {it.name: it.read_bytes() for it in tmp_path.iterdir()} == {"a": b"new", "twin": b"new"}


@pytest.mark.usefixtures("umask")
def test_what_is_new_obeys_the_umask_and_what_is_replaced_keeps_its_mode(fs, client, home):
    client.put(f"{home}/old", b"")
    os.umask(0o077)
    client.mkdir(f"{home}/new/d", parents=True)
    client.open(f"{home}/new/opened", "ab").close()
    for name in ["old", "new/tiny", "old"]:
        client.put(f"{home}/{name}", b"x")
    for name in ["old", "new/text"]:
        fs.write_text(f"{home}/{name}", "x")
    modes = {it.name[len(home) + 1 :]: it.metadata.mode for it in client.find(f"{home}/**")}
    files = dict.fromkeys(["new/opened", "new/tiny", "new/text"], 0o600)
    assert modes == {"old": 0o644, "new": 0o700, "new/d": 0o700, **files}


# More than one read of a copy takes.
SIZE = 10 * CHUNK


def cut(client, path):
    with client.open(path, "rb+") as file:
        file.truncate(SIZE // 2)


def rewrite(client, path, mode="wb"):
    with client.open(path, mode) as file:
        file.write(b"n" * SIZE)


def overwrite(client, path):
    rewrite(client, path, "rb+")


def snapshot_and_append(client, path):
    client.snapshot(path, f"{path}.copy")
    with client.open(path, "ab") as file:
        file.append(b"o")


def replace(client, path):
    client.put(path, b"n")


def by_get_file(fs, path, disturb, tmp_path):
    class Once(fsspec.Callback):
        def relative_update(self, _):
            self.relative_update = lambda _: None
            disturb()

    try:
        fs.get_file(path, local := tmp_path / "copy", callback=Once())
    except OSError:
        assert not local.exists()
        raise
    return local.read_bytes()


def by_reading(file, disturb):
    first = file.read(100)
    disturb()
    return first + file.read()


READERS = {
    "get_file": by_get_file,
    "fsspec": lambda fs, path, disturb, _: by_reading(fs.open(path), disturb),
    "client": lambda fs, path, disturb, _: by_reading(fs.client.open(path), disturb),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("change", [cut, rewrite, overwrite, snapshot_and_append, replace])
def test_a_whole_read_gives_one_state_of_the_file_or_fails(
    fs, client, home, tmp_path, reader, change
):
    client.put(path := f"{home}/a", old := b"o" * (SIZE - 5))
    try:
        data = READERS[reader](fs, path, lambda: change(client, path), tmp_path)
    except OSError as error:
        assert error.errno == errno.ESTALE and change in (cut, rewrite, overwrite)
    else:
        is_whole = data in (old, old + b"o")
        assert is_whole
    client.remove(home, recursive=True, purge=True)


@pytest.mark.parametrize("is_rewritten", [False, True])
def test_a_cut_is_noticed_beyond_the_first_page_of_locations(fs, client, home, is_rewritten):
    def fill(byte):
        with client.open(path, "wb") as file:
            for place in range(70 if byte else 0):
                file.seek(place * CHUNK)
                file.write(byte)

    path = f"{home}/a"
    fill(b"o")
    for file in (files := [client.open(path), fs.open(path)]):
        assert file.read(1) == b"o"
    fill(b"n" * is_rewritten)
    for file in files:
        with pytest.raises(OSError) as caught:
            while file.read(CHUNK):
                pass
        assert caught.value.errno == errno.ESTALE


@pytest.mark.parametrize("name", ["get", "cat_file"])
def test_a_read_in_one_call_fails_if_the_file_is_rewritten(fs, client, home, monkeypatch, name):
    client.put(path := f"{home}/a", b"o" * SIZE)
    read_chunk, is_rewritten = gfs._reading._read_chunk, []

    async def read_after_rewrite(cluster, location, *more):
        if location["start"] == SIZE // 2 and not is_rewritten:
            is_rewritten.append(True)
            await asyncio.to_thread(overwrite, client, path)
        return await read_chunk(cluster, location, *more)

    monkeypatch.setattr(gfs._reading, "_read_chunk", read_after_rewrite)
    with pytest.raises(OSError) as caught:
        client.get(path) if name == "get" else fs.cat_file(path)
    assert caught.value.errno == errno.ESTALE


def test_a_file_that_was_rewritten_before_the_first_read_is_read_as_it_is(client, home):
    client.put(path := f"{home}/a", bytes(2 * CHUNK))
    with client.open(path) as reader:
        with client.open(path, "wb") as writer:
            writer.write(new := os.urandom(CHUNK + 5))
        assert reader.read() == new


def test_a_user_uploads_and_copies_a_file_that_nobody_may_write(secure, tmp_path):
    secure.run("admin", "issue", "user", "alice", "--uid", "1000")
    with gfs.Client(secure.config) as admin:
        admin.mkdir("/alice")
        admin.chown("/alice", 1000)
        admin.put("/public", b"not hers")
        admin.symlink("/alice", "/home")
    options = {"config": secure.config_path, "credential": secure.folder / "alice.pem"}
    fs = fsspec.filesystem("gfs", **options)
    (key := tmp_path / "key").write_bytes(data := os.urandom(9999))
    key.chmod(0o400)
    fs.put(str(key), "/home/key")
    fs.copy(["/home/key", "/public"], ["/home/new/key", "/home/new/public"])
    assert fs.cat("/alice/new/*") == {"/alice/new/key": data, "/alice/new/public": b"not hers"}
    assert fs.info("/alice/new/key")["mode"] == 0o400
