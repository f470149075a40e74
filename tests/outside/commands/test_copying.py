"""Modes, links and deep trees."""

import json
import os
import re
import shutil
import stat
import subprocess

import pytest

from cluster import Cluster
from mount.mounting import mounted, open_folder
from support import GFS


def mode_of(path):
    return stat.S_IMODE(path.lstat().st_mode)


def test_a_copy_gets_the_mode_of_its_source_less_the_umask(run, cluster, home, tmp_path):
    for size in (10, 10_000):
        for mode, expected in [(0o600, 0o600), (0o4777, 0o755)]:
            (source := tmp_path / f"{size}-{mode}").write_bytes(bytes(size))
            source.chmod(mode)
            run("put", source, home)
            assert int(cluster.report("stat", f"{home}/{source.name}")["mode"], 8) == expected
            run("get", f"{home}/{source.name}", f"{source}.back", umask=0o027)
            assert mode_of(tmp_path / f"{source.name}.back") == expected & ~0o027


def test_all_that_commands_make_heeds_the_umask(run, cluster, home):
    run("mkdir", "-p", f"{home}/a/b", umask=0o077)
    run("mkdir", f"{home}/c", umask=0o002)
    for name, *words in [("d", "put", "-"), ("e", "append"), ("f", "write", "--offset=0")]:
        run(*words, f"{home}/{name}", umask=0o027)
    modes = [entry["mode"] for entry in cluster.report("ls", "-R", home)]
    assert modes == ["0700", "0700", "0775", "0640", "0640", "0640"]


def test_get_keeps_the_owner_of_a_file_that_it_replaces(run, home, tmp_path):
    run("put", "-", f"{home}/key", input=b"new")
    (key := tmp_path / "key").touch(0o640)
    os.chown(key, 1234, 5678)
    run("get", f"{home}/key", key)
    assert (key.stat().st_uid, key.stat().st_gid, mode_of(key)) == (1234, 5678, 0o640)


def test_a_user_copies_a_read_only_tree_twice_and_can_undo_the_second_copy():
    with open_folder() as folder, Cluster(folder / "cluster", "--secure") as cluster:
        (folder / "tree/inner").mkdir(parents=True)
        (folder / "tree/inner/file").write_text("text")
        cluster.run("admin", "issue", "user", "ada", "--uid", 1000, "--output", folder / "ada.pem")
        cluster.run("mkdir", "/ada")
        cluster.run("chown", "1000", "/ada")
        for path in [folder, folder / "ada.pem"]:
            os.chown(path, 1000, 1000)
        subprocess.run(["chmod", "-R", "a=rX", folder / "tree"], check=True)
        flags = ["--credential", "ada.pem", "--master", cluster.config.masters[0]]
        program = shutil.copy(GFS, folder)
        commands = ["put -r tree /ada/tree", "get -r /ada/tree back"] * 2
        for words in [*commands, "undelete /ada/tree/inner/file --to /ada/first"]:
            subprocess.run([program, *words.split(), *flags], cwd=folder, user=1000, check=True)
        modes = [mode_of(folder / it) for it in ("back", "back/inner", "back/inner/file")]
        assert modes == [0o555, 0o555, 0o444]


def test_links_in_a_tree_are_copied_as_links_and_never_written_through(run, home, tmp_path):
    (outside := tmp_path / "outside").write_text("kept")
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/name").symlink_to(outside)
    run("put", "-r", "tree", f"{home}/tree")
    run("get", "-r", f"{home}/tree", "back")
    assert (tmp_path / "back/name").readlink() == outside
    run("rm", f"{home}/tree/name")
    run("put", "-", f"{home}/tree/name", input=b"new")
    run("get", "-r", f"{home}/tree", "back")
    assert [it.read_text() for it in (outside, tmp_path / "back/name")] == ["kept", "new"]


@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_copied_link_never_replaces_the_file_that_it_points_to(run, home, tmp_path, is_absolute):
    for folder in ["data", "links"]:
        (tmp_path / folder).mkdir()
    (tmp_path / "data/file").write_text("kept")
    run("put", "-r", "data", f"{home}/data")
    (link := tmp_path / "links/file").symlink_to(f"{home if is_absolute else '..'}/data/file")
    assert "file that it points to" in run("put", "-r", "links", f"{home}/data", status=1)
    link.unlink()
    link.symlink_to(f"{tmp_path if is_absolute else '..'}/data/file")
    run("put", "-r", "links", f"{home}/links")
    assert "file that it points to" in run("get", "-r", f"{home}/links", "data", status=1)
    assert run("cat", f"{home}/data/file") == (tmp_path / "data/file").read_text() == "kept"


def test_every_command_reaches_through_links(run, cluster, home, tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "real/file").write_bytes(b"line\n" * 1000)
    (tmp_path / "real/link").symlink_to(f"{home}/real/file")
    (tmp_path / "dir").symlink_to("real")
    run("put", "-r", ".", home)
    link, file = f"{home}/dir/link", f"{home}/real/file"
    run("append", link, input=b"last\n")
    assert run("tail", "-n1", link) == "last\n"
    assert run("ls", f"{home}/dir") == "file\nlink\n"
    assert run("ls", "-l", link).endswith(f"{link} -> {file}\n")
    assert run("find", f"{home}/dir/l*") == f"{link}\n"
    assert cluster.report("stat", "-L", link)["size"] == 5005
    assert cluster.report("du", f"{home}/dir/")[0]["files"] == 2
    assert cluster.report("quota", f"{home}/dir", "--files", 9)["files"] == 2
    assert (
        cluster.report("fsck", link)["chunks"] == len(cluster.report("locate", link)["chunks"]) == 1
    )
    run("setrep", "2", link)
    run("chown", "7", link)
    run("truncate", link, "--size", "3")
    assert [cluster.report("stat", file)[key] for key in ("goal", "owner", "size")] == [2, 7, 3]
    run("snapshot", f"{home}/dir", f"{home}/copy")
    assert cluster.report("stat", f"{home}/copy")["kind"] == "directory"


def test_a_mount_makes_special_files_and_cannot_lead_a_copy_into_itself(
    run, cluster, home, tmp_path
):
    with mounted(cluster, "--root", home) as mount:
        (mount / "dir").mkdir()
        os.mkfifo(mount / "pipe")
        assert "pipe: skipped a special file" in run("get", "-r", home, "back", status=1)
        assert "into itself" in run("put", "-r", mount / "dir", f"{home}/dir/in", status=1)
        assert "into itself" in run("get", "-r", f"{home}/dir", mount / "dir/out", status=1)


@pytest.fixture
def deep(run, home):
    """The path of a file, of over 6,000 bytes."""
    half = ("/" + "n" * 200) * 15
    run("mkdir", "-p", f"{home}/a{half}", f"{home}/b{half}")
    run("put", "-", f"{home}/b{half}/file", input=bytes(5000))
    run("mv", f"{home}/b", f"{home}/a{half}")
    yield f"{home}/a{half}/b{half}/file"
    run("rm", "-r", "--purge", home)


def test_a_tree_may_be_deeper_than_the_longest_path(run, cluster, home, deep):
    assert cluster.report("fsck", "--deep", home)["chunks"] == 1
    assert run("ls", "-R", home).splitlines()[-1] == deep
    assert run("find", f"{home}/**/file") == deep + "\n"
    assert cluster.report("du", "-e", os.path.dirname(deep))[0]["bytes"] == 5000
    run("chmod", "-R", "750", home)
    run("setrep", "-R", "2", home)
    assert [cluster.report("stat", deep)[key] for key in ("mode", "goal")] == ["0750", 2]
    assert json.loads(run("get", "-r", "--json", f"{home}/a", "back"))["bytes"] == 5000
    run("rm", deep)
    assert "no such file" in run("cat", deep, status=1)
    run("put", "-r", "back", f"{home}/a")
    assert run("cat", deep) == "\0" * 5000


def test_a_link_is_not_moved_over_the_directory_that_it_points_to(run, home, tmp_path):
    (tmp_path / "tree/directory").mkdir(parents=True)
    (tmp_path / "tree/link").symlink_to("directory")
    run("put", "-r", "tree", f"{home}/tree")
    refusal = run("mv", "-T", f"{home}/tree/link", f"{home}/tree/directory", status=1)
    assert "are the same file" in refusal


def test_a_file_that_is_moved_to_a_name_with_a_slash_is_told_the_cause(run, home, tmp_path):
    (tmp_path / "tree/directory").mkdir(parents=True)
    (tmp_path / "tree/link").symlink_to("directory")
    (tmp_path / "tree/file").touch()
    run("put", "-r", "tree", top := f"{home}/tree")
    assert "no such file" in run("mv", f"{top}/file", f"{top}/missing/name/", status=1)
    assert "is a directory" in run("mv", "-T", f"{top}/file", f"{top}/link/", status=1)


def test_a_private_folder_stays_private_in_a_new_directory_that_ends_in_a_dot(
    run, cluster, home, tmp_path
):
    (tmp_path / "keys").mkdir(0o700)
    run("put", "-r", "keys/.", f"{home}/new/.")
    assert cluster.report("stat", f"{home}/new")["mode"] == "0700"


def test_json_has_times_to_the_nanosecond(run, cluster, home):
    with mounted(cluster, "--root", home) as mount:
        (mount / "file").touch()
        os.utime(mount / "file", ns=(5, 86_400_123_456_789))
    found = cluster.report("stat", f"{home}/file")
    assert found["accessed"] == "1970-01-01T00:00:00.000000005Z"
    assert found["modified"] == "1970-01-02T00:00:00.123456789Z"
    assert re.search(r"^modified +1970-01-02T00:00:00Z$", run("stat", f"{home}/file"), re.M)
