//! What the kernel may believe of one file, and what it must be told to believe the truth.
//!
//! A reply is no proof of delivery. The kernel drops its attributes if anything changed the inode after
//! the request began, and that includes an older reply which was applied late. Two notifications are
//! certain: an invalidation, which also makes the kernel drop all replies to earlier requests, and
//! raising the size. Nothing lowers the size but a reply, so invalidations are sent only when needed.
//!
//! An invalidation makes the kernel ask again for what `stat` and a permission check use. But `chmod`,
//! `link` and a sticky directory go by the mode and owners that it has, valid or not. Those
//! reach it only in a reply that it does not drop, which [`KernelView::plan_lookup`] arranges.

use std::time::SystemTime;

use gfs_client::{Metadata, NodeKind};

/// A place in the order of this mount's events.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

/// A request that is answered with attributes.
#[derive(Clone, Copy)]
pub struct Request {
    /// The thread that waits for the reply, or 0 if it has no id in this mount's namespace.
    pub thread: u32,
    pub arrived: Moment,
    /// The kernel always applies the reply to a change, whatever has crossed it.
    pub is_change: bool,
}

/// The attributes that can change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Version {
    size: u64,
    mode: u16,
    links: u32,
    owners: [u32; 2],
    times: [SystemTime; 3],
}

impl Version {
    pub fn of(found: &Metadata) -> Self {
        let Metadata { size, mode, links, owner, group, accessed, modified, changed, .. } = *found;
        Self { size, mode, links, owners: [owner, group], times: [accessed, modified, changed] }
    }
}

/// As much of a set as tells whether it holds anything but a given value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Set<T> {
    Empty,
    One(T),
    Several,
}

impl<T: Copy + Eq> Set<T> {
    fn insert(&mut self, value: T) {
        *self = if self.has_other_than(value) { Self::Several } else { Self::One(value) };
    }

    fn has_other_than(self, value: T) -> bool {
        self != Self::Empty && self != Self::One(value)
    }
}

/// How to answer a look-up of an inode that the kernel knows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LookupPlan {
    /// Bring the kernel up to date as far as this, and then reply.
    Reply(Need),
    /// Invalidate the old attributes, and make the kernel repeat the look-up. Its second request begins
    /// after the invalidation, so no old reply can cross it.
    Repeat,
}

/// What must be current when a request is answered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// The last page, whose padding a larger size in the reply would turn into data.
    Padding,
    /// Also the attributes that `stat` gives.
    Attributes,
    /// Also the size by which the kernel seeks.
    Size,
}

/// The notifications to send, in this order, after one that invalidates the attributes.
#[derive(Default)]
pub struct Update {
    pub drop_pages_from: Option<u64>,
    pub raises_size: bool,
}

pub struct KernelView {
    kind: NodeKind,
    /// The kernel's size is at least this, whichever of the replies it applies.
    size_floor: u64,
    /// The versions that the kernel may take for valid, now or when a reply under way is applied.
    cached: Set<Version>,
    /// The threads that were sent a reply since the last invalidation.
    recipients: Set<u32>,
    /// The last of those replies. Its thread's next request shows that the kernel is done with it.
    last_reply: Option<(u32, Version)>,
    /// A version by whose mode and owners the kernel judges access. None if that is in doubt.
    delivered: Option<Version>,
    invalidated: Moment,
    /// The cluster's answer to the latest question, and when that was asked.
    latest: (Version, Moment),
    has_pages: bool,
}

impl KernelView {
    pub fn new(kind: NodeKind, version: Version, asked: Moment) -> Self {
        Self {
            kind,
            size_floor: version.size,
            cached: Set::Empty,
            recipients: Set::Empty,
            last_reply: None,
            delivered: Some(version),
            invalidated: Moment::default(),
            latest: (version, asked),
            has_pages: false,
        }
    }

    pub fn size_floor(&self) -> u64 {
        self.size_floor
    }

    pub fn latest_size(&self) -> u64 {
        self.latest.0.size
    }

    pub fn latest_mode(&self) -> u16 {
        self.latest.0.mode
    }

    pub fn is_latest(&self, version: Version) -> bool {
        self.latest.0 == version
    }

    pub fn was_invalidated_since(&self, moment: Moment) -> bool {
        self.invalidated > moment
    }

    pub fn has_pages(&self) -> bool {
        self.has_pages
    }

    /// Pages count from the first that is filled until the file's last handle goes. Opening drops them.
    pub fn set_has_pages(&mut self, has_pages: bool) {
        self.has_pages = has_pages;
    }

    /// The cluster has answered a question that was `asked` then.
    pub fn observe(&mut self, version: Version, asked: Moment) {
        if asked > self.latest.1 {
            self.latest = (version, asked);
        }
    }

    /// Whether the kernel is known to judge access as `version` would have it.
    fn has_rights_of(&self, version: Version) -> bool {
        let rights = |it: Version| (it.mode, it.owners);
        self.delivered.map(rights) == Some(rights(version))
    }

    /// Records that a request about this inode has come from `thread`.
    pub fn note_request(&mut self, thread: u32) {
        if let Some((_, version)) = self.last_reply.take_if(|it| it.0 == thread) {
            self.delivered = Some(version);
        }
    }

    /// Records a reply that is about to go out.
    pub fn note_reply(&mut self, version: Version, request: Request) {
        self.size_floor = self.size_floor.min(version.size);
        if request.arrived < self.invalidated {
            return;
        }
        self.cached.insert(version);
        self.recipients.insert(request.thread);
        self.last_reply = Some((request.thread, version));
        self.delivered = (request.is_change || self.has_rights_of(version)).then_some(version);
    }

    /// Records the reply to a truncation, which replaces the kernel's size.
    pub fn note_truncation(&mut self, version: Version, request: Request) {
        self.note_reply(version, request);
        (self.size_floor, self.cached) = (version.size, Set::One(version));
    }

    /// Records a write, after which the kernel raises its size and invalidates it.
    pub fn note_write(&mut self, end: u64) {
        (self.size_floor, self.cached) = (self.size_floor.max(end), Set::Empty);
    }

    /// The kernel takes the end of a short read into its pages for the end of the file.
    pub fn note_short_read(&mut self, end: u64) {
        self.size_floor = self.size_floor.min(end);
    }

    /// Decides how a look-up by `thread` is answered. An invalidation would make the kernel drop the reply,
    /// so none is sent if that reply is needed, or if no older one can cross it.
    pub fn plan_lookup(&mut self, thread: u32, may_repeat: bool) -> LookupPlan {
        self.note_request(thread);
        if !self.has_rights_of(self.latest.0) {
            return if may_repeat { LookupPlan::Repeat } else { LookupPlan::Reply(Need::Padding) };
        }
        // A thread has applied its own earlier replies. But a file's reads and writes can cross one too.
        let may_be_crossed =
            self.kind == NodeKind::File || thread == 0 || self.recipients.has_other_than(thread);
        LookupPlan::Reply(if may_be_crossed { Need::Attributes } else { Need::Padding })
    }

    /// Returns the notifications that the caller must send from `now` on, if any.
    pub fn update(&mut self, need: Need, now: Moment) -> Option<Update> {
        let raises_size =
            self.latest_size() > self.size_floor && (self.has_pages || need == Need::Size);
        let is_old = need >= Need::Attributes && self.cached.has_other_than(self.latest.0);
        if !(raises_size || is_old) {
            return None;
        }
        (self.cached, self.recipients) = (Set::Empty, Set::Empty);
        (self.last_reply, self.invalidated) = (None, now);
        let drop_pages_from = (raises_size && self.has_pages).then_some(self.size_floor);
        Some(Update { drop_pages_from, raises_size })
    }

    /// The size to raise the kernel's to right now. The file may have been cut or written while its
    /// pages were dropped.
    pub fn raise(&mut self) -> Option<u64> {
        let size = self.latest_size();
        (size > self.size_floor).then(|| {
            self.size_floor = size;
            size
        })
    }

    /// A notification has failed, so the next request must send it again.
    pub fn doubt(&mut self) {
        (self.size_floor, self.cached, self.recipients) = (0, Set::Several, Set::Several);
    }
}
