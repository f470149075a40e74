"""What the outside suites do not look at: users, quotas, other clients and ways to mount."""

import errno
import os
import shutil
import subprocess

from cluster import Cluster
from mount import linux
from mount.mounting import acting_as, mounted, open_folder, refusal, shell
from support import GFS, ROOT, eventually


def test_whoever_opens_a_file_sees_what_was_closed_before(one, other):
    for size in [10, 10, 90_000, 90_000, 200_000, 5]:
        with open(os.open(one / "file", os.O_WRONLY | os.O_CREAT), "wb") as file:
            file.write(data := os.urandom(size))
            file.truncate()
        assert (other / "file").read_bytes() == data
    assert (one / "file").stat().st_ino == (other / "file").stat().st_ino


def test_a_directory_cannot_be_made_or_moved_past_the_greatest_depth(tmp_path):
    with Cluster(tmp_path) as cluster, mounted(cluster) as mount:
        cluster.run("mkdir", "-p", "/d" * 2048, "/other")
        deepest = os.open(mount.path, os.O_PATH)
        for _ in range(2048):
            parent, deepest = deepest, os.open("d", os.O_PATH, dir_fd=deepest)
            os.close(parent)
        try:
            assert refusal(lambda: os.mkdir("d", dir_fd=deepest)) == errno.ENAMETOOLONG
            moved = refusal(lambda: os.rename(mount / "other", "d", dst_dir_fd=deepest))
            assert moved == errno.ENAMETOOLONG
            os.mknod("file", dir_fd=deepest)
        finally:
            os.close(deepest)


def test_quotas_hold_and_no_link_crosses_one(cluster, home, one):
    (one / "small").mkdir()
    (one / "outside").touch()
    cluster.run("quota", f"{home}/small", "--bytes", "100kB", "--files", "2")
    assert refusal(os.link, one / "outside", one / "small/link") == errno.EXDEV
    assert refusal((one / "small/a").write_bytes, bytes(200_000)) == errno.EDQUOT
    (one / "small/a").write_bytes(b"fits")
    os.link(one / "small/a", one / "small/b")
    assert refusal(os.rename, one / "small/b", one / "b") == errno.EXDEV
    assert refusal((one / "small/c").touch) == errno.EDQUOT


def test_an_exchange_counts_only_the_difference_against_a_quota(cluster, home, one, other):
    (one / "small").mkdir()
    for name, size in [("small/f", 80_000), ("fits", 90_000), ("large", 110_000)]:
        (one / name).write_bytes(bytes(size))
    cluster.run("quota", f"{home}/small", "--bytes", "100kB", "--files", "1")
    assert refusal(linux.exchange, one / "small/f", one / "large") == errno.EDQUOT
    assert refusal(linux.exchange, one / "large", one / "small/f") == errno.EDQUOT
    linux.exchange(one / "small/f", one / "fits")
    assert [(other / it).stat().st_size for it in ["small/f", "fits"]] == [90_000, 80_000]


def test_links_and_attributes_meet_snapshots_the_trash_and_the_commands(cluster, home, one, other):
    shell("mkdir a b; seq 30000 >a/file; ln a/file b/link; ln -s link b/soft", one.path)
    os.setxattr(one / "a/file", "user.key", b"value")
    assert refusal(os.setxattr, one / "a/file", "user.key", b"", os.XATTR_CREATE) == errno.EEXIST
    assert refusal(os.setxattr, one / "a/file", "user.more", bytes(65_536)) == errno.ENOSPC
    with (one / "a/file").open("ab", buffering=0) as file:
        file.write(b"before\n")
        os.fsync(file.fileno())
        cluster.run("snapshot", f"{home}/b", f"{home}/copy")
        file.write(b"after\n")
    cluster.run("rm", "-r", "--purge", f"{home}/a")
    assert shell("tail -qn1 copy/soft b/soft", other.path) == "before\nafter\n"
    assert os.getxattr(other / "copy/link", "user.key") == b"value"
    os.removexattr(other / "copy/link", "user.key")
    assert [os.listxattr(other / it) for it in ["copy/link", "b/link"]] == [[], ["user.key"]]
    assert [it["kind"] for it in cluster.report("ls", f"{home}/b")] == ["file", "symlink"]
    (one / "copy/link").unlink()
    cluster.run("undelete", f"{home}/copy/link")
    assert shell("tail -n1 copy/link", one.path) == "before\n"
    assert 0 < os.statvfs(one.path).f_bavail < os.statvfs(one.path).f_blocks


def test_a_large_directory_lists_whole_and_again(one):
    names = [f"{number:04}" for number in range(2100)]
    for name in names:
        os.mkfifo(one / name)
    folder = os.open(one.path, os.O_RDONLY)
    assert os.listdir(folder) == os.listdir(folder) == names
    os.close(folder)


def test_the_master_judges_each_local_user_and_not_only_the_kernel(tmp_path):
    with Cluster(tmp_path, "--secure") as cluster:
        cluster.run("admin", "issue", "machine", "desk")
        cluster.run("chmod", "1777", "/")
        with mounted(cluster, "--credential", tmp_path / "desk.pem") as mount:
            shell("umask 222; seq 9999 >own; chmod 400 own", mount.path, user=1000)
            assert shell("tail -n1 own", mount.path, user=1000) == "9999\n"
            shell("! cat own", mount.path, user=1001)
            # The kernel lets root in, and the master takes it for nobody.
            assert refusal((mount / "own").read_bytes) == errno.EACCES
        assert cluster.report("stat", "/own")["owner"] == 1000


def as_ordinary_user(script, folder, device_mode):
    """In a namespace with its own /dev/fuse, since the machine's has the mode 666 only by udev."""
    outer = f"""
        mkdir -p dev; mount -t tmpfs tmpfs dev; mknod -m {device_mode} dev/fuse c 10 229
        mount --bind dev/fuse /dev/fuse
        exec setpriv --reuid 1 --regid 1 --clear-groups bash -euc "$0" """
    command = ["unshare", "--mount", "bash", "-ec", outer, script]
    return subprocess.check_output(command, cwd=folder, text=True)


def test_an_ordinary_user_mounts_it_and_so_does_fstab(cluster, home):
    cluster.run("chown", "1:1", home)
    with open_folder() as folder:
        for source in [GFS, cluster.config_path, ROOT / "tools/deploy/mount.gfs"]:
            shutil.copy(source, folder)
        shell("chmod a+rX *; mkdir point; chown 1:1 point", folder)
        mount = f"./gfs mount point --config client.toml --root {home}"
        assert "/dev/fuse: Permission denied" in as_ordinary_user(f"! {mount} 2>&1", folder, "600")
        own = f"""
            exec 3< <(exec {mount}); read -r <&3
            echo mine >point/file
            kill $!; wait $!; ls point"""
        assert as_ordinary_user(own, folder, "666") == ""
        (folder / "fstab").write_text(
            f"{folder}/client.toml {folder}/point gfs _netdev,ro,root={home} 0 0\n"
        )
        by_fstab = """
            mkdir helpers; cp mount.gfs gfs helpers; mount -t overlay -o lowerdir=helpers:/usr/sbin overlay /usr/sbin
            trap 'umount point' EXIT
            mount --all --fstab fstab; cat point/file; ! touch point/new"""
        command = ["unshare", "--mount", "bash", "-ec", by_fstab]
        assert subprocess.check_output(command, cwd=folder) == b"mine\n"


def test_the_longest_atomic_append_is_one_record(tmp_path):
    with Cluster(tmp_path, chunk=4 << 20) as cluster, mounted(cluster) as mount:
        with (mount / "log").open("ab", buffering=0) as file:
            for _ in range(5):
                assert file.write(bytes(1000 << 10)) == 1000 << 10
        # The fifth did not fit, and none of it stayed in the first chunk.
        offsets = [it["offset"] for it in cluster.report("locate", "/log")["chunks"]]
        assert offsets == [0, 4000 << 10]


def test_a_directory_shows_the_time_of_its_newest_file_and_the_commands_copy_links(
    cluster, home, one, tmp_path
):
    for name in ["a", "b", "c"]:
        (one / name).open("x").close()
        assert one.path.stat().st_mtime_ns == (one / name).stat().st_mtime_ns
    (one / "link").symlink_to("a")
    assert [it["kind"] for it in cluster.report("ls", f"{home}/link")] == ["symlink"]
    copied = cluster.report("get", "-r", home, tmp_path / "copy")
    assert (copied["files"], copied["skipped"], copied["failed"]) == (4, 0, 0)


def test_signals_do_not_fail_calls(one):
    (one / "file").write_text("text")
    # Python would try again by itself.
    script = """
        use Time::HiRes qw(ualarm); $SIG{ALRM} = sub { $rings++ }; ualarm(20_000, 20_000);
        while ($rings < 50) { stat "file" or die $! }
        ualarm(0)"""
    subprocess.run(["perl", "-e", script], cwd=one.path, check=True)


def test_users_who_have_left_a_file_that_stays_open_keep_no_connection(one):
    (one / "f").write_bytes(b"text")
    with (one / "f").open("rb"):
        for user in range(2000, 2150):
            with acting_as(user):
                assert (one / "f").read_bytes() == b"text"
        descriptors = f"/proc/{one.process.pid}/fd"
        eventually("only 32 clients are left", lambda: len(os.listdir(descriptors)) < 100)
