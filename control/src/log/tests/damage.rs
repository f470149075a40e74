//! Starting from a folder that is empty, damaged, mixed up or too new.

use gfs_schema::ErrorCode;

use super::checkpoints::save_with;
use super::{DIR, NEVER, OFTEN, Rig, first};

fn offset_of(rig: &Rig, file: &str, number: u32) -> usize {
    let (bytes, name) = (rig.machine.read_file(rig.file(file)).unwrap(), format!("{number:06}"));
    bytes.windows(name.len()).position(|window| window == name.as_bytes()).unwrap()
}

#[test]
fn a_missing_or_empty_folder_is_refused_with_the_way_to_recover() {
    let rig = Rig::blank(1);
    assert_eq!(rig.refusal().code, ErrorCode::NotFound);
    rig.machine.make_folder(DIR);
    assert!(rig.refusal().message.contains("put its folder back"));
}

#[test]
fn a_newer_format_is_refused_with_both_versions() {
    let rig = Rig::new(1);
    rig.machine.flip_bits(rig.file("label"), 8, 0b101);
    let message = rig.refusal().message;
    assert!(message.contains("version 7") && message.contains("version 2"), "{message}");
}

#[test]
fn half_a_record_at_the_end_recovers_unaided() {
    let rig = Rig::new(1);
    rig.fill(NEVER, 0..5);
    let (path, cut) = (rig.file("log"), offset_of(&rig, "log", 4));
    rig.machine.write_file(&path, &rig.machine.read_file(&path).unwrap()[..cut]);
    assert_eq!(rig.reopen(), Ok(first(4)));
    rig.fill(NEVER, 4..6);
    assert_eq!(rig.reopen(), Ok(first(6)));
}

#[test]
fn a_flipped_byte_in_any_change_is_refused_even_in_the_last() {
    let rig = Rig::new(1);
    rig.fill(NEVER, 0..3);
    rig.fill(NEVER, 3..6);
    for number in 0..6 {
        let offset = offset_of(&rig, "log", number) as u64;
        rig.machine.flip_bits(rig.file("log"), offset, 1);
        assert_eq!(rig.refusal().code, ErrorCode::Corrupt);
        rig.machine.flip_bits(rig.file("log"), offset, 1);
    }
    assert_eq!(rig.reopen(), Ok(first(6)));
}

#[test]
fn rot_anywhere_is_refused_or_loses_nothing() {
    let rig = Rig::new(1);
    rig.machine.block_on(save_with(0..600));
    rig.machine.block_on(save_with(600..610));
    rig.fill(NEVER, 610..615);
    let sound = rig.machine.copy_out(DIR);
    for file in ["label", "log", "checkpoint", "checkpoint-patch"] {
        let mut refusals = 0;
        for _ in 0..100 {
            rig.machine.copy_in(DIR, &sound);
            rig.machine.rot(rig.file(file)).unwrap();
            match rig.reopen() {
                Ok(found) => assert_eq!(found, first(615)),
                Err(_) => refusals += 1,
            }
        }
        assert!(refusals > 0);
    }
}

#[test]
fn a_file_that_is_missing_emptied_or_from_another_time_is_refused() {
    let rig = Rig::new(1);
    rig.fill(OFTEN, 0..20);
    let old =
        ["log", "checkpoint"].map(|name| (rig.file(name), rig.machine.read_file(rig.file(name))));
    rig.fill(OFTEN, 20..40);
    let sound = rig.machine.copy_out(DIR);
    for (name, (old_path, old_bytes)) in ["log", "checkpoint"].into_iter().zip(old) {
        rig.machine.copy_in(DIR, &sound);
        let path = rig.file(name);
        rig.machine.write_file(&path, b"");
        assert_eq!(rig.refusal().code, ErrorCode::Corrupt);
        rig.machine.remove_all(&path);
        assert_eq!(rig.refusal().code, ErrorCode::Corrupt);
        rig.machine.write_file(old_path, &old_bytes.unwrap());
        assert_eq!(rig.refusal().code, ErrorCode::Corrupt);
    }
}

#[test]
fn an_old_copy_of_the_folder_lacks_the_marks_that_came_later() {
    let rig = Rig::new(1);
    let (copy, early, late) = rig.machine.block_on(async {
        let log = super::lead(NEVER).await.unwrap();
        let (copy, early) = (rig.machine.copy_out(DIR), log.state().mark());
        super::create(&log, 0).await.unwrap();
        (copy, early, log.state().mark())
    });
    rig.machine.copy_in(DIR, &copy);
    rig.machine.block_on(async {
        let log = super::lead(NEVER).await.unwrap();
        assert!(log.state().position() > late.index);
        assert!(log.state().contains(early) && !log.state().contains(late));
    });
}
