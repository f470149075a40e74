"""`-o ttl`, under which the kernel keeps names and attributes."""

import os
import subprocess
import time

import pytest

from mount.mounting import mounted, shell, stopped
from support import GFS, eventually


@pytest.fixture
def caching(cluster, home):
    with mounted(cluster, "--root", home, "-o", "ttl=1h", "--deadline", "10s") as mount:
        yield mount


def test_names_that_are_there_or_absent_need_no_master(cluster, one, caching):
    shell("mkdir -p a/b; echo text >a/b/file", one.path)

    def look():
        return (caching / "a/b/file").stat().st_size, (caching / "a/b/none").exists()

    assert look() == (5, False)
    default_ends = time.monotonic() + 1
    eventually("attributes would have expired by default", lambda: time.monotonic() > default_ends)
    with stopped(cluster, cluster.config.masters):
        assert look() == (5, False)


def test_its_own_changes_show_at_once(caching):
    script = """
        [ ! -e a ]; mkdir a; [ ! -e a/f ]; [ ! -e a/g ]; echo one >a/f; echo two >>a/f
        mv a/f a/g; [ ! -e a/f ]; chmod 600 a/g; ln a/g h; stat -c '%a %s %h' a/g
        rm -r a; [ ! -e a ]; stat -c %h h; cat h"""
    assert shell(script, caching.path) == "600 8 2\n1\none\ntwo\n"


def test_the_changes_of_others_show_when_the_time_is_up(cluster, home, one):
    (one / "old").touch()
    with mounted(cluster, "--root", home, "-o", "ttl=200ms") as brief:

        def found():
            return [(brief / it).exists() for it in ["old", "new"]]

        assert found() == [True, False]
        (one / "old").rename(one / "new")
        eventually("both names are current", lambda: found() == [False, True])


def test_opening_a_file_gives_its_latest_bytes_and_end(one, caching):
    (caching / "log").touch()
    for number, mount in enumerate([caching, one] * 3):
        assert (caching / "log").stat().st_size <= number
        with (mount / "log").open("rb+") as log:
            assert log.seek(0, os.SEEK_END) == number
            log.write(b"%d" % number)
    assert (caching / "log").read_bytes() == b"012345"


def test_opening_a_name_never_reaches_the_file_that_had_it_before(one, caching):
    shell("echo old >out; cat out", caching.path)
    (one / "out").rename(one / "kept")
    (caching / "out").write_text("new\n")
    assert shell("cat kept out; echo newer >next; mv next out", one.path) == "old\nnew\n"
    assert (caching / "out").read_text() == "newer\n"
    assert shell("exec 3<out; rm out; cat /dev/fd/3", caching.path) == "newer\n"


def test_a_name_that_another_has_made_meanwhile_is_not_made_twice(one, caching):
    assert not any((caching / it).exists() for it in ["guard", "link"])
    shell("touch guard; echo first >log; ln -s log link", one.path)
    with pytest.raises(FileExistsError):
        (caching / "guard").open("x")
    assert shell("echo second >>link; cat log", caching.path) == "first\nsecond\n"


@pytest.mark.parametrize("name", ["db-journal", "db-wal", "db-shm"])
def test_the_files_beside_a_database_are_always_looked_up(one, caching, name):
    assert not (caching / name).exists()
    (one / name).touch()
    assert (caching / name).exists()
    (one / name).unlink()
    assert not (caching / name).exists()


def test_a_time_without_a_unit_is_refused(cluster, tmp_path):
    command = [GFS, "mount", tmp_path, "-o", "ttl=5"]
    done = subprocess.run(command, env=cluster.env, capture_output=True, text=True)
    assert done.returncode != 0 and "ttl" in done.stderr and "unit" in done.stderr
