//! Paths, the trash and drafts.

use gfs_schema::ErrorCode::{Invalid, NotFound};
use gfs_schema::log::{Action, KeepTrash};
use gfs_schema::master::{Attributes, Change, NodeRef};

use super::{Driver, TRASH_MS, bytes, create, draft, put, refusal};
use crate::state::{DRAFT_KEEP_MS, ROOT};

#[test]
fn malformed_paths_are_refused_and_spare_slashes_mean_nothing() {
    let mut driver = Driver::new();
    let (long_name, long_path) = (format!("/{}", "n".repeat(256)), "/d".repeat(2049));
    for path in ["", "a", "/a\0b", "/.", "/a/../b", &long_name, &long_path] {
        let error = driver.change(create(path)).unwrap_err();
        assert_eq!(error.code, Invalid, "{path}");
        assert!(error.message.len() < 600 && !error.message.contains('\0'));
    }
    driver.create(&long_name[..256]);
    assert_eq!(
        driver.mkdir(&long_path[..4096]),
        driver.state.resolve(&long_path.as_bytes()[..4096]).unwrap()
    );
    assert_eq!(driver.mkdir("//a///b/"), driver.state.resolve(b"/a/b").unwrap());
}

#[test]
fn errors_name_the_path_and_the_part_at_fault() {
    let mut driver = Driver::new();
    driver.create("/f");
    let mut message = |path| driver.change(create(path)).unwrap_err().message;
    assert_eq!(message("/f"), "/f: already exists");
    assert_eq!(message("/f/g/h"), "/f/g/h: /f is not a directory");
    assert_eq!(message("/d/e/f"), "/d/e/f: no such directory as /d");
}

#[test]
fn a_listing_goes_on_after_any_name() {
    let mut driver = Driver::new();
    driver.mkdir("/b/inner");
    let last = ["/a", "/c"].map(|path| driver.create(path))[1];
    for after in ["b", "bb"] {
        let rest: Vec<_> = driver.state.children(ROOT, after.as_bytes()).collect();
        assert_eq!(rest, [(bytes("c"), last)]);
    }
}

#[test]
fn the_trash_keeps_a_file_until_its_time_is_up() {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    let handle = driver.add_closed(file, 0, 10);
    driver.remove("/f", false);
    assert_eq!(driver.state.next_expiry_ms(), Some(TRASH_MS));
    driver.reclaim_at(TRASH_MS - 1, 100);
    assert_eq!(driver.state.resolve_ref(&NodeRef::Id(file)), Ok(file));
    assert!(driver.state.chunk(handle).is_some());
    driver.reclaim_at(TRASH_MS, 100);
    assert!(driver.state.chunk(handle).is_none() && driver.state.node(file).is_none());
    assert_eq!(driver.state.next_expiry_ms(), None);
    assert!(driver.create("/f") > file);
}

#[test]
fn a_purged_tree_is_out_of_reach_at_once() {
    let mut driver = Driver::new();
    driver.mkdir("/d");
    let file = driver.create("/d/f");
    driver.remove("/d", true);
    assert_eq!(refusal(driver.state.resolve_ref(&NodeRef::Id(file))), NotFound);
    assert_eq!(refusal(driver.undelete("/d/f")), NotFound);
    assert_eq!(refusal(driver.add(file, 0)), NotFound);
}

#[test]
fn a_tree_is_reclaimed_in_slices_and_never_comes_back_in_part() {
    let mut driver = Driver::new();
    driver.mkdir("/d/e");
    let file = driver.create("/d/e/f");
    for start in [0, 100, 200] {
        driver.add_closed(file, start, 100);
    }
    driver.remove("/d", false);
    let mut chunks = Vec::new();
    while driver.state.next_expiry_ms().is_some() {
        driver.reclaim_at(TRASH_MS, 1);
        assert_eq!(refusal(driver.undelete("/d")), NotFound);
        assert_eq!(refusal(driver.undelete("/d/e/f")), NotFound);
        chunks.push(driver.state.counts().chunks);
    }
    chunks.dedup();
    assert_eq!(chunks, [3, 2, 1, 0]);
    assert_eq!(driver.state.table.from(&[]).count(), 1, "only the root is left");
}

#[test]
fn a_draft_lasts_for_as_long_as_it_gains_chunks() {
    let mut driver = Driver::new();
    let [busy, idle] = [(); 2].map(|()| driver.change(draft("/f")).unwrap());
    driver.clock_ms = DRAFT_KEEP_MS - 1;
    driver.add(busy, 0).unwrap();
    driver.reclaim_at(DRAFT_KEEP_MS, 100);
    let publish = |file| Change::Publish { file, path: bytes("/f"), replace: true };
    assert_eq!(refusal(driver.change(publish(idle))), NotFound);
    assert_eq!(driver.change(publish(busy)), Ok(busy));
    assert_eq!(driver.state.next_expiry_ms(), None);
}

#[test]
fn an_open_draft_is_kept_past_its_day_only_from_level_2() {
    for (mut driver, is_kept) in [(Driver::at_level_1(), false), (Driver::new(), true)] {
        let file = driver.change(draft("/f")).unwrap();
        assert_eq!(driver.state.endangered(file, DRAFT_KEEP_MS + 1).is_some(), is_kept);
        let keep = KeepTrash { entries: vec![file], until_ms: DRAFT_KEEP_MS + 1 };
        driver.act(Action::KeepTrash(keep)).unwrap();
        driver.reclaim_at(DRAFT_KEEP_MS, 100);
        assert_eq!(driver.state.node(file).is_some(), is_kept);
    }
}

#[test]
fn attributes_are_given_inherited_and_changed_one_by_one() {
    let mut driver = Driver::new();
    let none = Attributes::default();
    let owned = Attributes { has_owner: true, owner: 7, has_group: true, group: 8, ..none };
    let attributes = Attributes { has_mode: true, mode: 0o700, ..owned };
    driver
        .change(Change::MakeDirectory { path: bytes("/a/b"), parents: true, attributes })
        .unwrap();
    let file = driver.create("/a/b/f");
    let access = |driver: &Driver, path: &str| {
        let node = driver.state.node(driver.state.resolve(path.as_bytes()).unwrap()).unwrap();
        (node.owner, node.group, node.mode)
    };
    let found = ["/a", "/a/b", "/a/b/f"].map(|path| access(&driver, path));
    assert_eq!(found, [(7, 8, 0o755), (7, 8, 0o700), (7, 8, 0o644)]);

    let set = |attributes| Change::SetAttributes { node: NodeRef::Id(file), attributes };
    let wrong = Attributes { has_mode: true, mode: 0o10000, ..none };
    assert_eq!(refusal(driver.change(set(wrong))), Invalid);
    driver.change(set(Attributes { has_owner: true, mode: 0o600, ..wrong })).unwrap();
    let times =
        Attributes { has_modified: true, modified_ns: u64::MAX, has_accessed: true, ..none };
    driver.change(set(times)).unwrap();
    let node = driver.state.node(file).unwrap();
    let now = driver.state.position();
    assert_eq!((node.modified_ns, node.accessed_ns, node.changed_ns), (u64::MAX, 0, now));
    driver.change(put("/a/b/f", "new")).unwrap();
    assert_eq!(access(&driver, "/a/b/f"), (0, 8, 0o600));
}

#[test]
fn a_name_far_into_a_large_directory_shows_as_an_id_in_messages() {
    let mut driver = Driver::new();
    driver.mkdir("/d");
    let files: Vec<_> = (0..3000).map(|number| driver.create(&format!("/d/{number:04}"))).collect();
    assert_eq!(driver.state.path_of(files[1000]).unwrap(), "/d/1000");
    assert_eq!(driver.state.path_of(files[2999]).unwrap(), format!("/d/<{}>", files[2999]));
}

#[test]
fn a_file_whose_other_name_is_in_the_trash_gets_the_trash_s_whole_time() {
    let mut driver = Driver::new();
    driver.mkdir("/d");
    let file = driver.create("/d/f");
    driver.change(Change::Link { file, path: bytes("/g") }).unwrap();
    driver.remove("/d", false);
    driver.clock_ms += TRASH_MS - 1;
    driver.remove("/g", false);
    driver.reclaim_at(driver.clock_ms + TRASH_MS - 1, u32::MAX);
    assert_eq!(driver.undelete("/d/f").unwrap(), file);
}

#[test]
fn a_name_in_a_purged_tree_never_keeps_a_file_out_of_the_trash() {
    let mut driver = Driver::new();
    driver.mkdir("/old");
    let file = driver.change(super::put("/f", "kept")).unwrap();
    driver.change(Change::Link { file, path: bytes("/old/f") }).unwrap();
    driver.remove("/old", true);
    let remove = Change::Remove { path: bytes("/f"), recursive: false, purge: false };
    for loss in [remove.clone(), super::put("/f", "new")] {
        assert_eq!(super::refusal(driver.change(loss)), gfs_schema::ErrorCode::Busy);
    }
    driver.reclaim_at(0, 100);
    driver.change(remove).unwrap();
    driver.reclaim_at(0, 100);
    assert_eq!(driver.undelete("/f"), Ok(file));
    assert_eq!(driver.state.tiny_bytes(file), b"kept");
}
