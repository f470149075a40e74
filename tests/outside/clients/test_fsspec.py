"""fsspec's own conformance suite, and what it leaves out."""

import os

import fsspec
import pytest
from fsspec.tests import abstract

from cluster import CHUNK


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, cluster):
        return fsspec.filesystem("gfs", masters=cluster.config.masters)

    @pytest.fixture
    def fs_path(self, home):
        return home


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


class TestBeyond(Fixtures):
    def test_half_a_file_does_not_replace_a_whole_one(self, fs, home):
        fs.pipe(f"{home}/a", b"whole")
        with pytest.raises(KeyError), fs.open(f"{home}/a", "wb") as file:
            file.write(bytes(6 * CHUNK))
            raise KeyError
        assert fs.cat(f"{home}/a") == b"whole"

    def test_a_transaction_shows_its_files_when_it_ends(self, fs, home):
        with fs.transaction:
            fs.pipe(f"{home}/a", b"1")
            assert fs.ls(home) == []
        assert fs.cat(f"{home}/a") == b"1"

    def test_ranges_moves_and_appends(self, fs, home):
        fs.pipe(f"{home}/a", data := os.urandom(2 * CHUNK))
        fs.mv(f"{home}/a", f"{home}/b/c")
        with fs.open(f"{home}/b/c", "ab") as file:
            file.write(b"end")
        assert fs.cat_file(f"{home}/b/c", CHUNK - 5, CHUNK + 5) == data[CHUNK - 5 : CHUNK + 5]
        assert fs.tail(f"{home}/b/c", 4) == data[-1:] + b"end"
        assert fs.find(home) == [f"{home}/b/c"]

    def test_an_outage_is_not_taken_for_absence(self):
        with pytest.raises(ConnectionRefusedError):
            fsspec.filesystem("gfs", masters="127.0.0.1:1").exists("/a")

    def test_a_move_never_removes_what_it_has_not_moved(self, fs, home):
        fs.pipe({f"{home}/a/x": b"1", f"{home}/a/d/y": b"2"})
        fs.mv(f"{home}/a/*", f"{home}/a/")
        fs.mv(f"{home}/a/", f"{home}/a/old", recursive=True)
        fs.mv(f"{home}/a/old/**", f"{home}/b")
        assert fs.cat(f"{home}/b", recursive=True, on_error="omit") == {
            f"{home}/b/old/x": b"1",
            f"{home}/b/old/d/y": b"2",
        }

    def test_a_copy_keeps_the_mode_and_owner_of_what_it_replaces(self, fs, home):
        fs.pipe({f"{home}/open": b"1", f"{home}/private": b"2"})
        fs.client.chmod(f"{home}/private", 0o600)
        fs.client.chown(f"{home}/private", 7)
        fs.cp(f"{home}/open", f"{home}/private")
        found = fs.info(f"{home}/private")
        assert (fs.cat(f"{home}/private"), found["mode"], found["uid"]) == (b"1", 0o600, 7)

    def test_another_cluster_s_url_is_refused(self, fs, home):
        with pytest.raises(ValueError, match="other masters"):
            fs.rm(f"gfs://127.0.0.1:1{home}", recursive=True)
        assert fs.exists(home)
