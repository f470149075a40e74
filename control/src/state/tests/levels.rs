//! What feature level 2 adds to the state.

use gfs_schema::FileId;
use gfs_schema::log::{Action, CutSpan};
use gfs_schema::master::{Attributes, Change, NodeRef, RequestId};

use super::audit::audit;
use super::{Driver, ErrorCode, bytes, refusal};
use crate::state::{Overlong, RUN_PAUSE_MAX_MS};

impl Driver {
    /// As a mount does for `rm -r`: from the bottom up, and each name by its directory's id.
    fn remove_by_id(&mut self, parent: FileId, name: &str) {
        let id = self.state.child(parent, name.as_bytes()).unwrap();
        for (child, _) in Vec::from_iter(self.state.children(id, b"")) {
            self.remove_by_id(id, std::str::from_utf8(&child).unwrap());
        }
        let path = bytes(&format!("#{parent}/{name}"));
        self.change(Change::Remove { path, recursive: false, purge: false }).unwrap();
    }

    fn names(&self, path: &str) -> Vec<String> {
        let children = self.state.children(self.state.resolve(path.as_bytes()).unwrap(), b"");
        children.map(|(name, _)| String::from_utf8(name.to_vec()).unwrap()).collect()
    }

    /// Undeletes it once the chores are done.
    fn bring_back(&mut self, path: &str) {
        while self.undelete(path).map_err(|it| assert_eq!(it.code, ErrorCode::Busy)).is_err() {
            self.assert_survives_a_checkpoint();
            self.reclaim_at(self.clock_ms, 1);
        }
        audit(&self.state);
    }
}

#[test]
fn a_tree_that_was_removed_name_by_name_comes_back_whole() {
    let mut driver = Driver::new();
    let (top, _) = (driver.mkdir("/top"), driver.mkdir("/top/d/empty"));
    for directory in ["/top/d", "/top/d/a", "/top/d/a/b", "/top/d/z"] {
        driver.mkdir(directory);
        for number in 0..7 {
            let file = driver.create(&format!("{directory}/{number}"));
            driver.add_closed(file, 0, 10);
        }
    }
    let usage = driver.state.usage(top);
    driver.remove_by_id(top, "d");
    assert_eq!(refusal(driver.undelete("/top/d")), ErrorCode::Busy);
    driver.bring_back("/top/d");
    assert_eq!((driver.state.usage(top), driver.state.counts().trash_entries), (usage, 0));
    assert_eq!(driver.names("/top/d/a/b").len(), 7);
}

#[test]
fn what_was_removed_on_an_earlier_occasion_stays_in_the_trash() {
    let mut driver = Driver::new();
    let directory = driver.mkdir("/d");
    for name in ["before a pause", "before a new name", "kept"] {
        driver.create(&format!("/d/{name}"));
    }
    driver.remove_by_id(directory, "before a new name");
    driver.create("/d/new");
    driver.remove_by_id(directory, "before a pause");
    driver.clock_ms += RUN_PAUSE_MAX_MS + 1;
    driver.remove_by_id(crate::state::ROOT, "d");
    driver.act(Action::Reclaim(1)).unwrap();
    driver.undelete("/d").unwrap();
    assert_eq!(driver.names("/d"), ["kept", "new"]);
}

#[test]
fn a_removal_far_into_a_large_directory_is_found_by_its_path() {
    let mut driver = Driver::new();
    driver.mkdir("/large");
    (0..2100).for_each(|number| _ = driver.create(&format!("/large/{number}")));
    let inner = driver.mkdir("/large/last");
    driver.mkdir("/large/last/d");
    driver.create("/large/last/d/f");
    driver.remove_by_id(inner, "d");
    assert!(driver.state.trash_after(FileId::NONE, 0).all(|it| it.path.starts_with(b"/large/<")));
    driver.bring_back("/large/last/d");
    assert_eq!(driver.names("/large/last/d"), ["f"]);
}

#[test]
fn a_time_before_1970_is_kept_until_the_next_write() {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    let attributes =
        Attributes { has_modified: true, modified_before_ns: 5, ..Attributes::default() };
    driver.change(Change::SetAttributes { node: NodeRef::Id(file), attributes }).unwrap();
    driver.assert_survives_a_checkpoint();
    let info = driver.state.info(file).unwrap();
    assert_eq!((info.modified_ns, info.modified_before_ns, info.accessed_before_ns), (0, 5, 0));
    driver.write_tiny(file, 0, "x").unwrap();
    let info = driver.state.info(file).unwrap();
    assert_eq!((info.modified_ns, info.modified_before_ns), (driver.state.position(), 0));
}

#[test]
fn an_order_is_refused_once_a_later_one_has_begun() {
    let mut driver = Driver::new();
    let first = RequestId { client: 1, sequence: 1, since: driver.state.position() };
    driver.act(Action::BeginOrder(first)).unwrap();
    driver.act(Action::BeginOrder(first)).unwrap();
    // An older client's order has no id, and still counts as a later one.
    driver.act(Action::BeginOrder(RequestId::default())).unwrap();
    driver.assert_survives_a_checkpoint();
    assert_eq!(refusal(driver.act(Action::BeginOrder(first))), ErrorCode::UnknownOutcome);
    driver.act(Action::BeginOrder(RequestId { since: driver.state.position(), ..first })).unwrap();
}

#[test]
fn a_purge_passes_over_what_was_removed_again_after_it_was_listed() {
    let mut driver = Driver::new();
    let entries = vec![driver.create("/again"), driver.create("/once")];
    driver.remove("/again", false);
    driver.remove("/once", false);
    let up_to = driver.state.position();
    driver.undelete("/again").unwrap();
    driver.remove("/again", false);
    driver.change(Change::Purge { entries, up_to }).unwrap();
    assert_eq!(refusal(driver.undelete("/once")), ErrorCode::NotFound);
    driver.undelete("/again").unwrap();
}

#[test]
fn a_shared_chunk_stays_listed_if_it_was_cut_again_while_the_leader_looked() {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    let handle = driver.add_closed(file, 0, 100);
    let copy = driver.snapshot("/f", "/copy").unwrap();
    driver.truncate(file, 1).unwrap();
    let span = driver.state.span_needed(handle, &driver.state.known_chunk(handle));
    driver.truncate(copy, 1).unwrap();
    driver.act(Action::CutShared(CutSpan { handle, span })).unwrap();
    assert!(driver.state.is_overlong(Overlong::Record, handle));
}

#[test]
fn the_rest_of_a_long_truncation_goes_when_its_file_is_purged() {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    (0..10).for_each(|number| _ = driver.add_closed(file, number * 100, 100));
    driver.truncate(file, 0).unwrap();
    driver.remove("/f", true);
    driver.reclaim_at(0, u32::MAX);
    assert_eq!(driver.state.counts().chunks, crate::state::chores::FIRST_SLICE as u64);
}
