//! Machines that refuse what we would prefer.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::os::unix::process::CommandExt;
use std::path::Path;

use gfs_host::fs::{self, OpenMode};

use crate::child::{self, isolated};
use crate::{on_host, pattern, scratch};

fn assert_works_on_epoll_because(reason: &str) {
    on_host(async {
        let facts = gfs_host::facts();
        assert_eq!(facts.backend, "epoll");
        assert!(facts.fallback.as_ref().is_some_and(|text| text.contains(reason)), "{facts:?}");

        let folder = scratch();
        let mode = OpenMode { create: true, direct: true };
        let file = fs::open(&folder.path().join("file"), mode).await.unwrap();
        file.write_at(0, vec![pattern(1, 8192)]).await.unwrap();
        assert_eq!(file.read_at(0, 8192).await.unwrap().freeze(), pattern(1, 8192));
    });
}

/// Makes `io_uring_setup` fail in this process, as Docker's default profile does.
fn forbid_io_uring() -> io::Result<()> {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_io_uring_setup as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true)?;
    // SAFETY: `program` and its filter outlive the call, which copies them.
    match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[test]
fn the_contract_holds_on_epoll() {
    let output = child::command("export GFS_IO=epoll").arg("contract::").output().unwrap();
    child::assert_passed(&output);
}

#[cfg(feature = "glommio")]
#[test]
fn glommio_can_be_chosen() {
    isolated("export GFS_IO=glommio", || {
        assert_eq!(on_host(async { gfs_host::facts() }).backend, "glommio");
    });
}

#[test]
fn io_uring_is_used_wherever_it_is_allowed() {
    isolated("unset GFS_IO", || {
        let facts = on_host(async { gfs_host::facts() });
        let locked = rustix::process::getrlimit(rustix::process::Resource::Memlock).current;
        let ring = io_uring::IoUring::new(2);
        let allowed = ring.is_ok_and(|ring| ring.params().is_feature_native_workers())
            && locked.is_none_or(|bytes| bytes >= 1 << 20);
        assert_eq!(facts.backend == "io_uring", allowed, "{facts:?}");
        assert_eq!(facts.fallback.is_none(), allowed, "{facts:?}");
    });
}

#[test]
fn epoll_can_be_forced() {
    isolated("export GFS_IO=epoll", || assert_works_on_epoll_because("GFS_IO"));
}

#[test]
fn a_misspelt_back_end_is_an_error() {
    isolated("export GFS_IO=epol", || {
        let error = gfs_host::real::run(async {}).unwrap_err();
        assert!(error.to_string().contains("GFS_IO is \"epol\""), "{error}");
        assert!(gfs_host::real::spawn_thread("t", Box::new(|| Box::pin(async {}))).is_err());
    });
}

#[test]
fn low_locked_memory_falls_back_and_says_so() {
    isolated("unset GFS_IO; ulimit -l 64", || assert_works_on_epoll_because("locked-memory"));
}

#[test]
fn forbidden_io_uring_falls_back_and_says_so() {
    let mut command = child::command("unset GFS_IO");
    // SAFETY: the hook only makes system calls. It neither allocates nor locks.
    unsafe { command.pre_exec(forbid_io_uring) };
    if let Some(output) = child::rerun(command, || assert_works_on_epoll_because("io_uring")) {
        child::assert_passed(&output);
    }
}

#[test]
fn refused_direct_io_is_reported_and_buffered_io_still_works() {
    isolated("", || {
        on_host(async {
            let path = Path::new("/dev/null");
            let refusal = fs::open(path, OpenMode { create: false, direct: true }).await;
            assert_eq!(refusal.err().map(|error| error.kind()), Some(ErrorKind::InvalidInput));
            assert!(gfs_host::facts().fallback.unwrap().contains("O_DIRECT is refused in /dev"));

            let file = fs::open(path, OpenMode::default()).await.unwrap();
            file.write_at(0, vec![pattern(0, 3)]).await.unwrap();
        });
    });
}

#[test]
fn the_soft_descriptor_limit_is_raised() {
    isolated("ulimit -S -n 64; ulimit -H -n 200", || {
        assert_eq!(on_host(async { gfs_host::facts() }).descriptors, 200);
    });
}
