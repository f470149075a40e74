//! The file system of a folder, tried with a file that has no name.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, absolute};
use std::time::{Duration, Instant};

use gfs_host::{ALIGNMENT, Buffer};
use rustix::fs::{OFlags, fcntl_setfl, statfs, statvfs};

use super::{Finding, Verdict};
use crate::escape::Escaped;
use crate::units::show_size;

const SYNCS: usize = 21;
const SYNC_SLOW: Duration = Duration::from_millis(20);
const FREE_BYTES_MIN: u64 = 1 << 30;
const TMPFS: u32 = 0x0102_1994;

pub fn examine(folder: &Path, is_disk: bool) -> Vec<Finding> {
    let name = Escaped::local(folder);
    // The folder need not exist yet, since it may be about to be formatted.
    let whole = absolute(folder).unwrap_or_else(|_| folder.into());
    let nearest = whole.ancestors().find(|it| it.exists()).unwrap_or(folder);
    try_out(&name, nearest, is_disk).unwrap_or_else(|error| {
        let fix = format!(
            "mount its disk, and let the server's user write to {}",
            Escaped::local(nearest)
        );
        vec![Finding::problem("folder", format_args!("{name}: {error}"), fix)]
    })
}

fn try_out(name: &Escaped, dir: &Path, is_disk: bool) -> io::Result<Vec<Finding>> {
    let (file, space) = (tempfile::tempfile_in(dir)?, statvfs(dir)?);
    let (free, all) = (space.f_bavail * space.f_frsize, space.f_blocks * space.f_frsize);
    let is_on_root = dir.metadata()?.dev() == Path::new("/").metadata()?.dev();
    let place =
        if is_on_root { "the root file system" } else { "a file system apart from the root" };
    let mut findings = vec![
        Finding::ok("folder", format_args!("{name} is on {place}"))
            .unless(
                is_disk && is_on_root,
                Verdict::Warning,
                "if it is meant to be a disk of its own, mount that",
            )
            .unless(
                statfs(dir)?.f_type as u32 == TMPFS,
                Verdict::Problem,
                "a reboot empties tmpfs: use a disk",
            ),
        Finding::ok(
            "free space",
            format_args!("{name}: {} of {}", show_size(free), show_size(all)),
        )
        .unless(
            free < all / 10,
            Verdict::Warning,
            "add a disk, or free space with `gfs rm --purge`",
        )
        .unless(free < FREE_BYTES_MIN, Verdict::Problem, "free at least 1 GiB"),
    ];
    let block = Buffer::copy_of(&[1; ALIGNMENT]);
    let sync = median_sync(&file, &block)?;
    findings.push(Finding::ok("sync", format_args!("{name}: {sync:.2?} for 4 KiB")).unless(
        sync > SYNC_SLOW,
        Verdict::Warning,
        "every durable change waits this long: use an SSD, or stop whatever else uses this disk",
    ));
    if is_disk {
        let direct = fcntl_setfl(&file, OFlags::DIRECT)
            .map_err(io::Error::from)
            .and_then(|()| file.write_all_at(&block, 0));
        let found = direct.as_ref().map_or_else(ToString::to_string, |()| "it works".into());
        let fix =
            "use ext4 or XFS. Until then data goes through the page cache, and is synced as ever";
        findings.push(Finding::ok("O_DIRECT", format_args!("{name}: {found}")).unless(
            direct.is_err(),
            Verdict::Warning,
            fix,
        ));
    }
    Ok(findings)
}

fn median_sync(file: &File, block: &[u8]) -> io::Result<Duration> {
    let timed = |count: usize| {
        let start = Instant::now();
        file.write_all_at(block, (count * block.len()) as u64)?;
        file.sync_data().map(|()| start.elapsed())
    };
    let mut times = (0..SYNCS).map(timed).collect::<io::Result<Vec<_>>>()?;
    times.sort();
    Ok(times[SYNCS / 2])
}
