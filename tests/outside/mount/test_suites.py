"""Other people's suites and programs, on the mount."""

import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

from mount.mounting import open_folder, shell
from support import ROOT

PJDFSTEST = """
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"""
FSX = """
flen = 300000
[weights]
close_open = 0.2
read = 10
write = 10
mapread = 10
mapwrite = 10
invalidate = 1
truncate = 1
fsync = 1
fdatasync = 1
posix_fallocate = 1
punch_hole = 1
copy_file_range = 1
"""


def test_pjdfstest_passes_all_that_it_passes_on_ext4(one, tmp_path):
    def run(folder):
        command = ["pjdfstest", "-c", tmp_path / "settings.toml", "-p", folder]
        output = subprocess.run(command, capture_output=True, text=True).stdout
        return set(re.findall(r"^(\S+) +ok$", output, re.MULTILINE)), output

    (tmp_path / "settings.toml").write_text(PJDFSTEST)
    with open_folder() as ext4:
        shell(
            f"truncate -s 64M image; mkfs.ext4 -q -I 256 image; mount -o loop image {ext4}",
            tmp_path,
        )
        try:
            expected, _ = run(ext4)
        finally:
            shell(f"umount {ext4}", tmp_path)
    passed, output = run(one.path)
    print(f"ext4 passes {len(expected)}, and the mount {len(passed)}")
    print(*(it for it in output.splitlines() if not it.endswith(" ok")), sep="\n")
    assert len(expected) > 350
    # The C library does not know a FUSE file system's limit on links, so the suite skips this one.
    assert expected - passed <= {"link::link_count_max"}


def test_fsx(one, tmp_path, request):
    (tmp_path / "fsx.toml").write_text(FSX)
    count = request.config.getoption("--fsx-operations")
    assert "A-OK" in shell(f"fsx -f fsx.toml -N {count} -S 1 -P . {one / 'file'}", tmp_path)


def test_fio_verifies_what_it_wrote(one, tmp_path):
    for engine, pattern in [("psync", "randwrite"), ("psync", "write"), ("mmap", "randwrite")]:
        job = f"--name={engine}-{pattern} --ioengine={engine} --rw={pattern} --bsrange=4k-128k --size=4m"
        shell(
            f"fio {job} --numjobs=2 --verify=crc32c --verify_fatal=1 --directory={one.path}",
            tmp_path,
        )


def test_git_clones_this_project_and_finds_it_sound(one, other, tmp_path):
    git = "git -c user.name=test -c user.email= -c safe.directory='*'"
    shell(f"{git} init -q .; {git} --work-tree={ROOT} add -A; {git} commit -qm all", tmp_path)
    shell(f"git clone -q {tmp_path} clone", one.path)
    assert shell("cd clone; git fsck --full --strict; git status --porcelain", other.path) == ""
    assert (other / "clone/README.md").read_bytes() == (ROOT / "README.md").read_bytes()


def test_tar_and_rsync_keep_all_of_a_large_tree(one, other, tmp_path):
    odd = "ln linux/fs.h hard; ln -s nowhere soft; mkfifo pipe; truncate -s 1M hole; chown -R 7:8 linux"
    shell(
        f"mkdir tree; cd tree; cp -a /usr/include/{{linux,c++}} .; {odd}; chmod 444 hard", tmp_path
    )
    shell("python3 -c \"import os; os.setxattr('tree/hole', 'user.a', b'b')\"", tmp_path)
    shell(
        f"tar --format=posix --xattrs -c tree | tar --xattrs -xC {one.path}; rsync -aHX tree/ {one / 'synced'}",
        tmp_path,
    )
    for copy in ["tree", "synced"]:
        assert shell(f"rsync -aHXcni --delete tree/ {other / copy}", tmp_path) == ""
    assert int(shell("find tree | wc -l", other.path)) > 1500
    assert shell("rm -r tree synced; ls -A", one.path) == ""


def test_sqlite_is_written_from_two_mounts(one, other):
    sqlite = "sqlite3 -bail -cmd '.timeout 120000' db"
    shell(f"{sqlite} 'create table t(n integer unique, who, pad)'", one.path)

    def write(who, mount):
        add = f"begin immediate; insert into t select count(*), {who}, randomblob(3000) from t; commit;"
        shell(f"for _ in $(seq 60); do echo '{add}'; done | {sqlite}", mount.path)

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, range(4), [one, other] * 2))
    checks = "pragma journal_mode; pragma integrity_check; select count(*), max(n) from t"
    assert shell(f"{sqlite} '{checks}'", other.path) == "delete\nok\n240|239\n"
