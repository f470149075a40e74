//! A state machine without I/O: what the kernel may have cached of one inode, and what it must be told.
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

/// A logical time, which orders this mount's events.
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
pub struct Stat {
    size: u64,
    mode: u16,
    links: u32,
    owners: [u32; 2],
    times: [SystemTime; 3],
    has_acl: bool,
    has_chunks: bool,
}

impl Stat {
    pub fn of(found: &Metadata) -> Self {
        let Metadata { size, mode, links, owner, group, accessed, modified, changed, .. } = *found;
        let (owners, times) = ([owner, group], [accessed, modified, changed]);
        Self {
            size,
            mode,
            links,
            owners,
            times,
            has_acl: found.has_acl,
            has_chunks: found.chunk_count > 0,
        }
    }

    fn rights(self) -> Rights {
        (self.mode, self.owners)
    }
}

/// A mode, an owner and a group.
type Rights = (u16, [u32; 2]);

/// A set that keeps only enough to tell whether it holds anything but a given value.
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
    /// Only the last cached page, whose padding a larger size in the reply would turn into data.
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
    /// The attributes that the kernel may take for valid, now or when a reply under way is applied.
    cached: Set<Stat>,
    /// The threads that were sent a reply since the last invalidation.
    recipients: Set<u32>,
    /// The rights in the replies that may still cross a later one.
    rights_sent: Set<Rights>,
    /// The last reply since the invalidation. Its thread's next request shows that the kernel is done with it.
    last_reply: Option<(u32, Stat)>,
    /// Attributes by whose mode and owners the kernel judges access. None if that is in doubt.
    delivered: Option<Stat>,
    /// Whether a reply with other rights may have crossed the one that `delivered` goes by.
    is_contested: bool,
    invalidated: Moment,
    /// The attributes that were asked for last, and when that was.
    latest: (Stat, Moment),
    /// The kernel may have cached a list, or the lack of one that exists.
    has_had_acl: bool,
    has_pages: bool,
    /// The state of the file that its pages are of, if they are kept between openings.
    pages_mark: Option<(u64, Stat)>,
}

impl KernelView {
    pub fn new(kind: NodeKind, stat: Stat, asked: Moment) -> Self {
        Self {
            kind,
            size_floor: stat.size,
            cached: Set::Empty,
            recipients: Set::Empty,
            rights_sent: Set::Empty,
            last_reply: None,
            delivered: Some(stat),
            is_contested: false,
            invalidated: Moment::default(),
            latest: (stat, asked),
            has_had_acl: stat.has_acl,
            has_pages: false,
            pages_mark: None,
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

    pub fn has_acl(&self) -> bool {
        self.latest.0.has_acl
    }

    pub fn has_had_acl(&self) -> bool {
        self.has_had_acl
    }

    pub fn has_chunks(&self) -> bool {
        self.latest.0.has_chunks
    }

    pub fn is_latest(&self, stat: Stat) -> bool {
        self.latest.0 == stat
    }

    pub fn was_invalidated_since(&self, moment: Moment) -> bool {
        self.invalidated > moment
    }

    pub fn has_pages(&self) -> bool {
        self.has_pages
    }

    /// A file counts as having pages from when one is filled until its last handle is closed. Any that are
    /// left then do not matter, since the kernel drops them at the next opening, unless they are marked.
    pub fn set_has_pages(&mut self, has_pages: bool) {
        self.has_pages = has_pages || (self.has_pages && self.pages_mark.is_some());
    }

    /// A tiny file can get its old bytes and their mark back, so the attributes must agree too.
    pub fn has_pages_of(&self, mark: u64) -> bool {
        self.pages_mark == Some((mark, self.latest.0))
    }

    /// Records that no page is older than the file was when it had this mark.
    pub fn mark_pages(&mut self, mark: Option<u64>) {
        self.pages_mark = mark.map(|mark| (mark, self.latest.0));
    }

    /// As [`Self::observe`], for an answer whose size may be too low.
    pub fn observe_rights(&mut self, stat: Stat, asked: Moment) {
        self.observe(Stat { size: self.latest_size(), ..stat }, asked);
    }

    /// Records attributes from the cluster, which were `asked` for at that moment.
    pub fn observe(&mut self, stat: Stat, asked: Moment) {
        self.has_had_acl |= stat.has_acl;
        if asked > self.latest.1 {
            self.latest = (stat, asked);
        }
    }

    /// Replaces an answer by a later one that has other rights. Its reply could otherwise cross the one
    /// that is to deliver those.
    pub fn catch_up(&self, found: &mut Metadata, asked: Moment) {
        let (latest, latest_asked) = self.latest;
        if latest_asked > asked && latest.rights() != Stat::of(found).rights() {
            (found.size, found.mode, found.links) = (latest.size, latest.mode, latest.links);
            [found.owner, found.group] = latest.owners;
            [found.accessed, found.modified, found.changed] = latest.times;
        }
    }

    /// Whether the kernel is known to judge access by the mode and owners in `stat`.
    fn has_rights_of(&self, stat: Stat) -> bool {
        self.delivered.map(Stat::rights) == Some(stat.rights())
    }

    /// Records that a request about this inode has come from `thread`.
    pub fn note_request(&mut self, thread: u32) {
        if let Some((_, stat)) = self.last_reply.take_if(|it| it.0 == thread) {
            self.delivered = Some(stat);
            self.is_contested = self.rights_sent.has_other_than(stat.rights());
        }
    }

    /// Records a reply that is about to go out.
    pub fn note_reply(&mut self, stat: Stat, request: Request) {
        self.size_floor = self.size_floor.min(stat.size);
        if request.arrived < self.invalidated {
            return;
        }
        if request.is_change {
            (self.rights_sent, self.is_contested) = (Set::Empty, false);
        }
        self.rights_sent.insert(stat.rights());
        self.cached.insert(stat);
        self.recipients.insert(request.thread);
        self.last_reply = Some((request.thread, stat));
        self.delivered = (request.is_change || self.has_rights_of(stat)).then_some(stat);
    }

    /// Records the reply to a truncation, which replaces the kernel's size.
    pub fn note_truncation(&mut self, stat: Stat, request: Request) {
        self.note_reply(stat, request);
        (self.size_floor, self.cached) = (stat.size, Set::One(stat));
    }

    /// Records a write, after which the kernel raises its size and invalidates it.
    pub fn note_write(&mut self, end: u64) {
        (self.size_floor, self.cached) = (self.size_floor.max(end), Set::Empty);
        self.rights_sent = Set::Empty;
        // The write may have crossed this reply, and nothing shows any longer what the earlier ones held.
        self.last_reply = None;
    }

    /// The kernel takes the end of a short read into its pages for the end of the file.
    pub fn note_short_read(&mut self, end: u64) {
        self.size_floor = self.size_floor.min(end);
    }

    /// Decides how a look-up by `thread` is answered. An invalidation would make the kernel drop the reply,
    /// so none is sent if that reply is needed, or if no older one can cross it.
    pub fn plan_lookup(&mut self, thread: u32, may_repeat: bool) -> LookupPlan {
        self.note_request(thread);
        if !self.has_rights_of(self.latest.0) || (self.is_contested && may_repeat) {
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
        (self.cached, self.recipients, self.rights_sent) = (Set::Empty, Set::Empty, Set::Empty);
        (self.last_reply, self.invalidated) = (None, now);
        let drop_pages_from = (raises_size && self.has_pages).then_some(self.size_floor);
        Some(Update { drop_pages_from, raises_size })
    }

    /// Returns the size that the kernel's must be raised to now, if any. The file may have been cut or
    /// written while its pages were dropped.
    pub fn raise(&mut self) -> Option<u64> {
        let size = self.latest_size();
        (size > self.size_floor).then(|| {
            self.size_floor = size;
            size
        })
    }

    /// Makes the next request send its notifications again.
    pub fn note_failed_notification(&mut self) {
        (self.size_floor, self.cached, self.recipients) = (0, Set::Several, Set::Several);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owned_by(owner: u32) -> Stat {
        let times = [SystemTime::UNIX_EPOCH; 3];
        Stat {
            size: 0,
            mode: 0o644,
            links: 1,
            owners: [owner, 0],
            times,
            has_acl: false,
            has_chunks: false,
        }
    }

    fn reply(view: &mut KernelView, stat: Stat, thread: u32, moment: u64, is_change: bool) {
        view.observe(stat, Moment(moment));
        view.note_reply(stat, Request { thread, arrived: Moment(moment), is_change });
    }

    #[test]
    fn a_new_owner_in_a_reply_that_may_have_been_crossed_is_sent_again_once() {
        let mut view = KernelView::new(NodeKind::File, owned_by(1), Moment(1));
        reply(&mut view, owned_by(1), 10, 2, false);
        reply(&mut view, owned_by(2), 20, 3, false);
        view.note_request(20);
        assert!(view.plan_lookup(30, true) == LookupPlan::Repeat);
        assert!(view.update(Need::Attributes, Moment(4)).is_some());
        reply(&mut view, owned_by(2), 30, 5, false);
        assert!(view.plan_lookup(30, true) == LookupPlan::Reply(Need::Attributes));
    }

    #[test]
    fn a_change_through_this_mount_needs_no_second_look_up() {
        let mut view = KernelView::new(NodeKind::File, owned_by(1), Moment(1));
        reply(&mut view, owned_by(1), 10, 2, false);
        reply(&mut view, owned_by(2), 20, 3, true);
        assert!(view.plan_lookup(20, true) == LookupPlan::Reply(Need::Attributes));
    }
}
