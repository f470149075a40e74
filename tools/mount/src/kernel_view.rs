//! What the kernel may believe of one file, and what it must be told to believe the truth.
//!
//! A reply is no proof of delivery. The kernel drops its attributes if anything changed the inode after
//! the request began, and that includes an older reply which was applied late. Two notifications are
//! certain: an invalidation, which also makes the kernel drop all replies to earlier requests, and
//! raising the size. Nothing lowers the size but a reply, so invalidations are sent only when needed.

use std::time::SystemTime;

use gfs_client::Metadata;

/// A place in the order of this mount's events.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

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

/// The versions that the kernel may take for valid.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Told {
    Nothing,
    One(Version),
    Several,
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
    /// The kernel's size is at least this, whichever of the replies it applies.
    size_floor: u64,
    told: Told,
    /// In the last reply that no invalidation has overtaken.
    owners: [u32; 2],
    invalidated: Moment,
    /// The cluster's answer to the latest question, and when that was asked.
    latest: (Version, Moment),
    has_pages: bool,
}

impl KernelView {
    pub fn new(version: Version, asked: Moment) -> Self {
        Self {
            size_floor: version.size,
            told: Told::Nothing,
            owners: version.owners,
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

    /// A reply goes out, to a request that `came` then.
    pub fn note_reply(&mut self, version: Version, came: Moment) {
        self.size_floor = self.size_floor.min(version.size);
        if came > self.invalidated {
            self.owners = version.owners;
        }
        if came > self.invalidated && self.told != Told::One(version) {
            self.told = if self.told == Told::Nothing { Told::One(version) } else { Told::Several };
        }
    }

    /// The reply to a truncation goes out, which the kernel always applies.
    pub fn note_truncation(&mut self, version: Version) {
        (self.size_floor, self.told) = (version.size, Told::One(version));
    }

    /// The kernel raises its size after a write, and invalidates it.
    pub fn note_write(&mut self, end: u64) {
        (self.size_floor, self.told) = (self.size_floor.max(end), Told::Nothing);
    }

    /// The kernel takes the end of a short read into its pages for the end of the file.
    pub fn note_short_read(&mut self, end: u64) {
        self.size_floor = self.size_floor.min(end);
    }

    /// What the caller must send from `now` on, if anything.
    pub fn update(&mut self, need: Need, now: Moment) -> Option<Update> {
        let raises_size =
            self.latest_size() > self.size_floor && (self.has_pages || need == Need::Size);
        let is_old = ![Told::Nothing, Told::One(self.latest.0)].contains(&self.told);
        // The kernel judges a `chmod` by the owner that it has, valid or not. So a look-up that brings
        // a new owner must not be dropped.
        let brings_owners = need == Need::Attributes && self.latest.0.owners != self.owners;
        if !(raises_size || (is_old && need >= Need::Attributes && !brings_owners)) {
            return None;
        }
        (self.told, self.invalidated) = (Told::Nothing, now);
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
        (self.size_floor, self.told) = (0, Told::Several);
    }
}
