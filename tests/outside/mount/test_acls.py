"""POSIX ACLs, set with `setfacl` and judged on every mount and by every client."""

import errno
import os

import fsspec

import gfs
from mount.mounting import acting_as, open_folder, refusal, shell

SCRIPT = """
umask 077; chmod 755 .; mkdir d; setfacl -m u:1000:rwx,g:1001:r-x,d:u:1000:rwx,d:o::r-x d
mkdir -p d/a/b; seq 9999 >d/a/f; mkfifo d/pipe; ln -s a d/link; install -m 750 d/a/f d/program
cp -a d kept; cp -r d plain; tar --acls -c d | (mkdir t; tar --acls -C t -x)
chmod g-w d/a/f; setfacl -k kept; setfacl -b kept/a/f; setfacl -x u:1000 d/a/b; touch kept/new
"""
SHOW = "find . | sort | xargs getfacl -Pn; find . -printf '%p %M\\n' | sort"


def test_tools_leave_the_same_lists_as_on_a_local_disk(one, other):
    with open_folder() as local:
        for folder in [local, one.path]:
            shell(SCRIPT, folder)
        assert "default:user:1000:rwx" in (expected := shell(SHOW, local))
    assert shell(SHOW, other.path) == expected


def test_a_change_of_a_list_counts_at_once_on_another_mount(one, other):
    shell("mkdir -m 700 d; echo text >d/f", one.path)
    read = "cat d/f 2>&1 || true"
    for rights, expected in [("x", "text"), ("-", "denied"), ("x", "text")]:
        shell(f"setfacl -m u:1000:{rights},m::rx d", one.path)
        assert expected in shell(read, other.path, user=1000)
        assert "denied" in shell(read, other.path, user=1001)
    shell("setfacl -m u:1000:- d/f", one.path)
    assert "denied" in shell(read, other.path, user=1000)
    assert "not permitted" in shell("setfacl -b d/f 2>&1 || true", other.path, user=1000)


def test_the_commands_and_python_follow_a_default_list(cluster, home, one, tmp_path):
    shell("mkdir d; setfacl -m d:u:1000:rwx d; seq 9999 >source; chmod 666 source", one.path)
    files, before = fsspec.filesystem("gfs", masters=cluster.config.masters), os.umask(0o077)
    try:
        cluster.run("mkdir", "-p", f"{home}/d/a/b")
        cluster.run("put", "-", f"{home}/d/a/b/put", input=b"text")
        cluster.run("append", f"{home}/d/a/b/appended", input=b"text\n")
        with gfs.Client(cluster.config) as client:
            client.put(f"{home}/d/c/put", bytes(20_000), parents=True)
        files.copy(f"{home}/source", f"{home}/d/e/copy")
    finally:
        os.umask(before)
    script = "for it in a/b/put a/b/appended c/put e/copy; do echo more >>d/$it; done; echo done"
    assert shell(script, one.path, user=1000) == "done\n"


def test_no_old_list_is_used_under_a_new_name_or_in_a_working_directory(cluster, home, one, other):
    shell("mkfifo -m 600 p; mkdir -m 700 d; setfacl -m u:1001:r,u:1002:r p d", one.path)
    with acting_as(1001):
        os.close(os.open(other / "p", os.O_NONBLOCK))
    shell("setfacl -x u:1001 p; mv p q", one.path)
    with acting_as(1001):
        assert refusal(os.open, other / "q", os.O_NONBLOCK) == errno.EACCES
        assert os.listxattr(other / "q") == ["system.posix_acl_access"]
    script = (
        f"getfacl . >/dev/null; setfacl -x u:1001 {one / 'd'}; setfacl -m u:7:r .; getfacl -n ."
    )
    assert "1001" not in shell(script, other / "d")
    assert b"drwxr-----+" in cluster.run("ls", "-l", home)
