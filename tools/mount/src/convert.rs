//! Conversions between the client's types and the kernel's.

use std::time::SystemTime;

use fuser::asynchronous::SetAttr;
use fuser::{Errno, FileAttr, FileType, INodeNo, Mode, TimeOrNow};
use gfs_client::{Attributes, Error, ErrorKind, Metadata, NodeKind};

/// What programs are told to read and write at once.
const BLOCK_BYTES: u32 = 128 << 10;
/// No tiny file and no link's target has more.
const PAGE_BYTES: u64 = 4 << 10;
const KINDS: [(NodeKind, FileType); 7] = [
    (NodeKind::File, FileType::RegularFile),
    (NodeKind::Directory, FileType::Directory),
    (NodeKind::Symlink, FileType::Symlink),
    (NodeKind::Fifo, FileType::NamedPipe),
    (NodeKind::Socket, FileType::Socket),
    (NodeKind::CharacterDevice, FileType::CharDevice),
    (NodeKind::BlockDevice, FileType::BlockDevice),
];

pub fn file_type(kind: NodeKind) -> FileType {
    KINDS.iter().find(|it| it.0 == kind).map_or(FileType::RegularFile, |it| it.1)
}

pub fn node_kind(file_type: FileType) -> NodeKind {
    KINDS.iter().find(|it| it.1 == file_type).expect("all are listed").0
}

pub fn errno(error: Error) -> Errno {
    match error.cause_kind() {
        ErrorKind::InvalidInput => Errno::EINVAL,
        ErrorKind::NotFound => Errno::ENOENT,
        ErrorKind::AlreadyExists => Errno::EEXIST,
        ErrorKind::NotADirectory => Errno::ENOTDIR,
        ErrorKind::IsADirectory => Errno::EISDIR,
        ErrorKind::DirectoryNotEmpty => Errno::ENOTEMPTY,
        ErrorKind::TooLarge => Errno::EFBIG,
        ErrorKind::NoSpace => Errno::ENOSPC,
        ErrorKind::QuotaExceeded => Errno::EDQUOT,
        ErrorKind::PermissionDenied => Errno::EACCES,
        ErrorKind::ReadOnly => Errno::EROFS,
        ErrorKind::CrossesQuota => Errno::EXDEV,
        ErrorKind::Locked => Errno::EAGAIN,
        _ => {
            // EIO alone would not tell the cause.
            tracing::warn!(event = "request_failed", %error);
            Errno::EIO
        }
    }
}

/// As [`errno`], for calls in which some kinds mean something else.
pub fn errno_but<const N: usize>(others: [(ErrorKind, Errno); N]) -> impl Fn(Error) -> Errno {
    move |error| {
        others.iter().find(|it| it.0 == error.cause_kind()).map_or_else(|| errno(error), |it| it.1)
    }
}

/// As [`errno`], for a call about an inode that the kernel knows. If the node is gone, ESTALE makes the
/// kernel look its name up again.
pub fn errno_by_id(error: Error) -> Errno {
    errno_but([(ErrorKind::NotFound, Errno::ESTALE)])(error)
}

/// As [`errno`], for a call that a cluster below feature level 2 refuses. Programs then do without it.
pub fn errno_of_level_2(error: Error) -> Errno {
    errno_but([(ErrorKind::InvalidInput, Errno::EOPNOTSUPP)])(error)
}

/// The blocks are the most that its chunks can hold, which tells `cp` and `tar` to look for holes. A file that is
/// not empty has at least one, since `tar` would not even read it otherwise.
pub fn file_attr(ino: INodeNo, found: &Metadata, chunk_bytes: u64) -> FileAttr {
    let stored_bytes_max = found.chunk_count.saturating_mul(chunk_bytes).max(PAGE_BYTES);
    FileAttr {
        ino,
        size: found.size,
        blocks: found.size.min(stored_bytes_max).div_ceil(512),
        atime: found.accessed,
        mtime: found.modified,
        ctime: found.changed,
        crtime: found.created,
        kind: file_type(found.kind),
        perm: found.mode,
        nlink: found.links,
        uid: found.owner,
        gid: found.group,
        rdev: found.device,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

/// Those of a new node.
pub fn with_umask(mode: Mode, umask: Mode) -> Attributes {
    Attributes::new().mode(mode.bits()).umask(umask.bits())
}

/// Converts all the changes but that of the size.
pub fn attributes(changes: &SetAttr) -> Attributes {
    let time = |given| match given {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => SystemTime::now(),
    };
    // A truncation moves the time by itself.
    let modified = changes.mtime.filter(|it| changes.size.is_none() || *it != TimeOrNow::Now);
    let all = Attributes::new();
    let all = changes.mode.map_or(all, |mode| all.mode(mode.bits()));
    let all = changes.uid.map_or(all, |id| all.owner(id));
    let all = changes.gid.map_or(all, |id| all.group(id));
    let all = changes.atime.map_or(all, |given| all.accessed(time(given)));
    let all = modified.map_or(all, |given| all.modified(time(given)));
    match [changes.atime, modified] {
        [Some(TimeOrNow::Now), Some(TimeOrNow::Now) | None] | [None, Some(TimeOrNow::Now)] => {
            all.times_now()
        }
        _ => all,
    }
}
