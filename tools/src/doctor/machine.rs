//! The kernel, io_uring and this process's limits.

use rustix::process::{Resource, getrlimit};

use super::{Finding, Verdict};
use crate::units::show_size;

/// From this kernel on, io_uring has all that gfs uses.
const KERNEL_MIN: [u32; 2] = [5, 15];
const DESCRIPTORS_MIN: u64 = 16_384;
const LOCKED_BYTES_MIN: u64 = 8 << 20;

pub fn examine() -> Vec<Finding> {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let numbers: Vec<u32> =
        release.split(|it: char| !it.is_ascii_digit()).map_while(|it| it.parse().ok()).collect();
    // A server raises its soft limits to these.
    let [descriptors, locked] =
        [Resource::Nofile, Resource::Memlock].map(|it| getrlimit(it).maximum);
    let shown = |limit: Option<u64>, show: fn(u64) -> String| limit.map_or("no limit".into(), show);
    vec![
        Finding::ok("kernel", format_args!("Linux {release}")).unless(
            numbers[..] < KERNEL_MIN[..],
            Verdict::Warning,
            "install Linux 5.15 or later",
        ),
        ring(),
        Finding::ok("descriptors", shown(descriptors, |count| count.to_string())).unless(
            descriptors.is_some_and(|count| count < DESCRIPTORS_MIN),
            Verdict::Warning,
            "raise `ulimit -Hn` to 65536, as the packaged units do with LimitNOFILE",
        ),
        Finding::ok("locked memory", shown(locked, show_size)).unless(
            locked.is_some_and(|bytes| bytes < LOCKED_BYTES_MIN),
            Verdict::Warning,
            "raise `ulimit -Hl` to 8192 or more, as the packaged units do with LimitMEMLOCK",
        ),
    ]
}

fn ring() -> Finding {
    let fix = "allow it: `sysctl kernel.io_uring_disabled=0`, enough locked memory, no GFS_IO=epoll, \
               and in a container a seccomp profile that has it";
    match gfs_host::real::run(async { gfs_host::facts().fallback }) {
        Ok(None) => Finding::ok("io_uring", "it works"),
        Ok(Some(why)) => Finding::ok("io_uring", why).unless(true, Verdict::Warning, fix),
        Err(error) => Finding::problem("io_uring", error, fix),
    }
}
