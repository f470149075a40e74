"""What a process may still do after its mount was paused, and its lock has gone to another."""

import fcntl
import os
import sqlite3

import pytest

from mount.mounting import mounted, paused, stopped
from mount.program import Program
from support import eventually

# Each is a wrapper for the program, and what that then runs.
HOLDERS = {
    "flock": ([], "lock = open('lock', 'r+'); fcntl.flock(lock, fcntl.LOCK_EX)"),
    "fcntl": ([], "lock = open('lock', 'r+'); fcntl.lockf(lock, fcntl.LOCK_EX)"),
    "child": (["flock", "lock"], "pass"),
    "child without the descriptor": (["flock", "--close", "lock"], "pass"),
    "shell": (["bash", "-c", 'exec 9<lock; flock 9; exec "$@"', "-"], "pass"),
    "orphan": (["flock", "lock", "setsid", "--fork"], "pass"),
}
CHANGES = [
    "os.unlink('old')",
    "os.rename('old', 'new')",
    "os.link('old', 'new')",
    "os.symlink('old', 'new')",
    "os.mkdir('new')",
    "os.rmdir('folder')",
    "os.open('new', os.O_CREAT)",
    "os.chmod('old', 0o600)",
    "os.utime('old', (1, 1))",
    "os.truncate('old', 1)",
    "os.setxattr('old', 'user.key', b'value')",
    "os.pwrite(os.open('old', os.O_WRONLY), b'late', 0)",
]


def take_over(file):
    """Waits until the paused holder has lost its lock, of either kind."""
    fcntl.flock(file, fcntl.LOCK_EX)
    fcntl.lockf(file, fcntl.LOCK_EX)


@pytest.mark.parametrize("holding", HOLDERS)
def test_a_holder_changes_nothing_more_and_others_carry_on(one, other, holding):
    for name, content in [("lock", b""), ("old", b"old"), ("data", b"a" * 9000), ("log", b"")]:
        (other / name).write_bytes(content)
    (other / "folder").mkdir()
    before, (wrapper, locking) = (other / "old").stat(), HOLDERS[holding]
    with Program(one.path, *wrapper) as holder, Program(one.path) as bystander:
        holder.run("data = os.open('data', os.O_RDWR); os.write(data, b'a')")
        holder.run(f"{locking}; os.write(data, b'a')")
        if holding == "orphan":
            holder.process.wait()
        bystander.run("log = os.open('log', os.O_WRONLY | os.O_APPEND); os.write(log, b'1')")
        with paused(one), (other / "lock").open("r+") as lock:
            # The mount gets these before it can have heard of the loss.
            holder.begin("os.write(data, b'late'); os.fsync(data)")
            bystander.begin("os.write(log, b'2'); os.fsync(log)")
            take_over(lock)
        assert (holder.result(), bystander.result()) == ("EIO", None)
        assert {it: holder(it) for it in CHANGES} == dict.fromkeys(CHANGES, "EIO")
        assert holder("subprocess.run(['rm', 'old'], capture_output=True).returncode") == 1
        assert [holder(f"os.{it}('folder')") for it in ["listdir", "listxattr"]] == ["EIO"] * 2
        bystander.run("os.write(log, b'3'); os.rename('log', 'moved'); os.close(log)")
    assert sorted(os.listdir(other.path)) == ["data", "folder", "lock", "moved", "old"]
    assert (other / "old").stat().st_ctime_ns == before.st_ctime_ns
    assert [(other / it).read_bytes() for it in ["data", "moved"]] == [b"a" * 9000, b"123"]


def test_a_holder_works_again_once_it_has_heard_of_the_loss(one, other):
    (other / "lock").touch()
    (other / "mapped").write_bytes(b"old")
    with Program(one.path) as holder, Program(one.path) as former:
        former.run("lock = open('lock', 'r+'); fcntl.lockf(lock, fcntl.LOCK_EX, 5)")
        former.run("fcntl.lockf(lock, fcntl.LOCK_UN, 5)")
        holder.run(HOLDERS["fcntl"][1])
        holder.run("page = mmap.mmap(os.open('mapped', os.O_RDWR), 3); page[:] = b'new'")
        with paused(one), (other / "lock").open("r+") as lock:
            holder.begin("os.mkdir('made')")
            take_over(lock)
        assert holder.result() == "EIO"
        former.run("os.mkdir('unrelated')")
        assert holder("fcntl.lockf(lock, fcntl.LOCK_UN)") == "EIO"
        holder.run("os.mkdir('made'); page.close()")
        assert holder("os.write(lock.fileno(), b'late')") == "EIO"
        holder.run("again = open('lock', 'r+'); fcntl.lockf(again, fcntl.LOCK_EX)")
    assert (other / "mapped").read_bytes() == b"old"


@pytest.mark.parametrize("locked", ["data", "lock"])
def test_a_read_under_a_lost_lock_never_gives_the_next_holders_bytes(one, other, locked):
    (other / "lock").touch()
    (other / "data").write_bytes(b"a" * 300_000)
    with Program(one.path, "flock", "--shared", locked) as reader:
        assert reader("data = os.open('data', os.O_RDONLY); os.pread(data, 3, 0)") == b"aaa"
        with paused(one), (other / locked).open("r+") as lock:
            reader.begin("os.pread(data, 3, 290_000)")
            take_over(lock)
            with (other / "data").open("rb+") as file:
                file.write(b"b" * 300_000)
        assert reader.result() in (b"aaa", "EIO")


def test_a_lost_lock_does_not_cut_the_holders_pages_short(one, other):
    (other / "data").write_bytes(b"a" * 5000)
    with Program(one.path, "flock", "--shared", "data") as reader:
        reader.run("data = os.open('data', os.O_RDONLY); sink = os.pipe()[1]")
        assert reader("os.sendfile(sink, data, 0, 5000)") == 5000
        with paused(one), (other / "data").open("r+") as file:
            take_over(file)
            file.truncate(0)
        assert (one / "data").stat().st_size == 0
        assert reader("os.sendfile(sink, data, 0, 5000)") in (5000, "EIO")


def test_sqlite_leaves_the_journal_of_the_next_holder_alone(one, other):
    database = sqlite3.connect(other / "db", isolation_level=None, timeout=120)
    database.execute("create table accounts(balance, padding)")
    database.execute("begin")
    database.executemany("insert into accounts values (100, zeroblob(?))", [[1000]] * 200)
    database.execute("commit")
    with Program(one.path) as late:
        late.run("db = sqlite3.connect('db', isolation_level=None); db.execute('begin immediate')")
        # With these pages in its cache, the insert gets as far as the journal without a read.
        late.run("db.execute('select * from accounts').fetchall()")
        with paused(one):
            # The update outgrows this cache, and so reaches the file.
            database.executescript("pragma cache_size = 5; begin immediate")
            database.execute("update accounts set balance = 0")
        assert late("db.execute('insert into accounts values (1, 1)').rowcount") != 1
        late("db.close()")
        assert (other / "db-journal").stat().st_size > 0
    database.execute("rollback")
    database.close()
    check = sqlite3.connect(other / "db")
    assert check.execute("select count(*), sum(balance) from accounts").fetchall() == [
        (200, 20_000)
    ]
    assert check.execute("pragma integrity_check").fetchall() == [("ok",)]
    check.close()


@pytest.mark.parametrize("ending", ["fcntl.lockf(lock, fcntl.LOCK_UN)", "os.fsync(early)"])
def test_queued_writes_to_another_file_land_before_an_unlock_or_an_fsync(one, other, ending):
    (other / "lock").touch()
    with Program(one.path) as holder:
        for number in range(5):
            holder.run(
                f"early = os.open('{number}', os.O_RDWR | os.O_CREAT); os.write(early, b'a')"
            )
            holder.run(f"{HOLDERS['fcntl'][1]}; data = os.open('{number}', os.O_RDWR)")
            holder.run(f"[os.write(data, bytes(200_000)) for _ in range(20)]; {ending}")
            assert (other / str(number)).stat().st_size == 20 * 200_000
            holder.run("lock.close()")


def test_a_lock_that_is_granted_after_its_call_has_failed_is_given_back(cluster, home, other):
    (other / "lock").touch()
    with (
        mounted(cluster, "--root", home, "--deadline", "1s") as impatient,
        Program(impatient.path) as caller,
    ):
        caller.run(f"{HOLDERS['flock'][1]}; fcntl.flock(lock, fcntl.LOCK_UN)")
        with stopped(cluster, cluster.config.masters):
            assert caller("fcntl.flock(lock, fcntl.LOCK_EX)") == "EIO"
        with Program(other.path) as rival:
            rival.run("lock = open('lock')")
            attempt = "fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)"
            eventually("the lock is free", lambda: rival(attempt) is None, patience=30)


def test_a_locked_file_takes_writes_again_once_it_is_opened_again(cluster, home, one):
    (one / "data").touch()
    cluster.run("quota", home, "--bytes", "10000")
    with Program(one.path, "flock", "--shared", "data") as reader, Program(one.path) as writer:
        reader.run("pass")
        assert (
            writer("data = os.open('data', os.O_WRONLY); os.write(data, bytes(20_000))") == "EDQUOT"
        )
        cluster.run("quota", home, "--bytes", "0")
        assert writer("os.write(os.open('data', os.O_WRONLY), b'again')") == 5
        assert writer("os.write(data, b'after a gap')") == "EDQUOT"
