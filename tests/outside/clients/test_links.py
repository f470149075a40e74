"""Symbolic links, dots, and trees that are deeper than the longest path."""

import errno
import os

import pandas
import pytest

import gfs._master


def number_of(call, *arguments, **options):
    with pytest.raises(OSError) as caught:
        call(*arguments, **options)
    return caught.value.errno


@pytest.fixture
def linked(client, home):
    client.mkdir(f"{home}/real/inner", parents=True)
    client.put(f"{home}/real/file", b"data")
    links = {"dir": "real/inner", "abs": f"{home}/real", "file": "abs/file"}
    for name, target in {**links, "loop": "loop", "dangling": "real/new"}.items():
        client.symlink(target, f"{home}/{name}")


def test_a_data_set_has_the_rows_of_its_linked_parts(client, home, url):
    for n, name in enumerate(["set/day=a/0", "far/1", "far/day/2"]):
        pandas.DataFrame({"n": [n]}).to_parquet(f"{url}/{name}.parquet")
    client.symlink("../../far/1.parquet", f"{home}/set/day=a/1.parquet")
    client.symlink(f"{home}/far/day", f"{home}/set/day=b")
    client.symlink(".", f"{home}/set/loop")
    assert sorted(pandas.read_parquet(f"{url}/set")["n"]) == [0, 1, 2]


@pytest.mark.usefixtures("linked")
def test_links_are_followed_as_on_linux(fs, client, home):
    assert fs.exists(f"{home}/abs/file") and fs.isdir(f"{home}/dir")
    assert client.get(f"{home}/file") == client.get(f"{home}/dir/../file") == b"data"
    assert [it.name for it in client.scandir(f"{home}/abs")] == ["file", "inner"]
    assert [it.name for it in client.find(f"{home}/abs/f*")] == [f"{home}/abs/file"]
    assert client.usage(f"{home}/abs").bytes == 4
    assert not fs.exists(f"{home}/dangling") and not fs.exists(f"{home}/loop")
    assert number_of(client.get, f"{home}/loop") == errno.ELOOP
    assert number_of(client.mkdir, f"{home}/dangling/below", parents=True) == errno.ENOENT
    assert client.stat("/../..").id == client.stat("/").id


@pytest.mark.usefixtures("linked")
def test_changes_go_through_links(fs, client, home):
    for data in [b"tiny", bytes(9999)]:
        for name in ["file", "dangling"]:
            client.put(f"{home}/{name}", data)
        assert client.get(f"{home}/real/file") == client.get(f"{home}/real/new") == data
    client.chown(f"{home}/file", 7)
    client.set_goal(f"{home}/file", 2)
    client.remove(f"{home}/abs/file")
    client.undelete(f"{home}/abs/file")
    client.snapshot(f"{home}/abs", f"{home}/dir/copy")
    found = client.stat(f"{home}/real/inner/copy/file")
    assert (found.owner, found.goal) == (7, 2) and fs.islink(f"{home}/file")
    assert not fs.islink(f"{home}/real/inner/copy")


@pytest.mark.usefixtures("linked")
def test_a_removal_takes_only_what_was_named(fs, client, home):
    for dots in [".", ".."]:
        path = f"{home}/real/inner/{dots}"
        assert number_of(fs.rm, path, recursive=True) == errno.EINVAL
        assert number_of(client.rename, path, f"{home}/moved") == errno.EINVAL
    fs.pipe(f"{home}/real/inner/kept", b"")
    fs.rm(f"{home}/abs/", recursive=True)
    fs.rm(f"{home}/dir", recursive=True, maxdepth=1)
    assert fs.find(f"{home}/real") == [f"{home}/real/file", f"{home}/real/inner/kept"]


def test_a_path_without_links_takes_one_request(client, home, monkeypatch):
    requests, persist = [], gfs._master.Master._persist

    def counted(self, method, *more, **options):
        requests.append(method)
        return persist(self, method, *more, **options)

    monkeypatch.setattr(gfs._master.Master, "_persist", counted)
    client.mkdir(f"{home}/a/b", parents=True)
    client.put(f"{home}/a/b/c", b"tiny")
    client.rename(f"{home}/a/b/c", path := f"{home}/a/b/d")
    client.stat(path), client.get(path), list(client.scandir(home)), client.remove(path)
    assert requests == ["change", "change", "change", "stat", "locate", "list", "change"]


@pytest.mark.parametrize("name, levels", [("n" * 250, 12), ("n", 340)])
def test_walks_reach_any_depth(fs, client, home, name, levels):
    stretch = f"/{name}" * levels
    for n in range(3):
        client.mkdir(f"{home}/{n}{stretch}", parents=True)
    client.put(f"{home}/2{stretch}/file", b"deep")
    for n in (2, 1):
        client.rename(f"{home}/{n}", f"{home}/{n - 1}{stretch}/{n}")
    [path] = fs.find(home)
    assert path == f"{home}/0{stretch}/1{stretch}/2{stretch}/file"
    assert fs.cat(path) == b"deep"
    client.symlink("../" * 5 + f"{name}/" * 5 + "file", link := f"{os.path.dirname(path)}/link")
    fs.pipe(link, b"through")
    assert client.get(path) == b"through"
