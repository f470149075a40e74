use std::collections::BTreeMap;

use fastrand::Rng;

use super::{Base, Damage, Frozen, Merge, Patch, Stored, Table};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn merged(frozen: Frozen, salt: u32) -> Vec<u8> {
    Merge::new(frozen, salt, b"note".to_vec()).collect::<Vec<_>>().concat()
}

/// Has a patch take the place of what is frozen, and of all but `kept` patches.
fn patch(table: &mut Table, kept: usize) {
    let frozen = table.frozen();
    let note = [frozen.stored.note(), b"+"].concat();
    let lower = frozen.stored.lowest(kept).parts().concat();
    let bytes: Vec<u8> =
        [lower].into_iter().chain(Patch::merge(frozen, kept, 9, note)).flatten().collect();
    table.rebase(Stored::open(bytes.into()).unwrap());
}

fn save_in_one_patch(table: &mut Table) {
    table.freeze();
    patch(table, 0);
}

fn gaps(table: &Table) -> usize {
    table.frozen.stored.patches.iter().map(|patch| patch.overlay(()).gaps.ranges.len()).sum()
}

fn numbered(count: u32, value_bytes: usize) -> Table {
    let mut table = Table::default();
    (0..count).for_each(|n| table.put(&n.to_be_bytes(), &vec![n as u8; value_bytes]));
    table
}

/// Few letters, so that keys repeat and are prefixes of each other.
fn random_key(rng: &mut Rng) -> Vec<u8> {
    let mut key = vec![1; if rng.u8(..20) == 0 { 200 } else { 0 }];
    key.extend((0..rng.usize(..7)).map(|_| [0, 1, 2, 255][rng.usize(..4)]));
    key
}

fn assert_agree_at(table: &Table, model: &Model, key: &[u8], count: usize) {
    let plain = |(key, value): (super::Key, &[u8])| (key.to_vec(), value.to_vec());
    let owned = |(key, value): (&Vec<u8>, &Vec<u8>)| (key.clone(), value.clone());
    assert_eq!(table.get(key), model.get(key).map(Vec::as_slice));
    assert_eq!(table.before(key).map(plain), model.range(..key.to_vec()).next_back().map(owned));
    let expected: Vec<_> = model.range(key.to_vec()..).take(count).map(owned).collect();
    assert_eq!(table.from(key).take(count).map(plain).collect::<Vec<_>>(), expected);
}

#[test]
fn table_agrees_with_a_plain_map_across_freezes_and_merges() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let (mut table, mut model, mut frozen) = (Table::default(), Model::new(), None);
        let value_bytes_max = [2, 40, 300, 5000][seed as usize % 4];
        for _ in 0..4000 {
            let key = random_key(&mut rng);
            match rng.u32(..200) {
                0..130 => {
                    let value = vec![rng.u8(..); rng.usize(..value_bytes_max)];
                    table.put(&key, &value);
                    model.insert(key, value);
                }
                130..194 => {
                    table.delete(&key);
                    model.remove(&key);
                }
                194..197 => {
                    let mut run: Vec<_> = model.range(key..).map(|(key, _)| key.clone()).collect();
                    run.truncate(rng.usize(..40));
                    rng.shuffle(&mut run);
                    for key in run {
                        table.delete(&key);
                        model.remove(&key);
                    }
                }
                197 => {
                    // A new base under the upper patches, whatever is frozen above them.
                    let Stored { patches, .. } = table.frozen().stored;
                    let count = rng.usize(..=patches.len());
                    let lower = table.frozen.stored.lowest(count);
                    let note = lower.note().to_vec();
                    let base: Vec<u8> = Merge::new(lower.into(), 7, note).flatten().collect();
                    let base = Base::open(base.into()).unwrap().into();
                    table.restack(Stored { base, patches: patches[count..].to_vec() });
                }
                _ => match frozen.take() {
                    None => frozen = Some((table.freeze(), model.clone())),
                    Some((frozen, then)) => {
                        let patches = table.frozen.stored.patches.len();
                        if table.frozen.stored.base.bytes().is_empty() || rng.u8(..10) == 0 {
                            table.rebase(Stored::open(merged(frozen, 7).into()).unwrap());
                        } else {
                            patch(&mut table, rng.usize(..=3 * patches).min(patches));
                        }
                        assert_agree_at(&Table::on(table.frozen().stored), &then, &[], usize::MAX);
                    }
                },
            }
            assert_agree_at(&table, &model, &random_key(&mut rng), 5);
        }
        assert_agree_at(&table, &model, &[], usize::MAX);
    }
}

#[test]
fn merge_of_many_pieces_keeps_every_entry() {
    let mut table = numbered(40_000, 100);
    for round in 0..3u32 {
        let before = table.clone();
        table.compact();
        assert!(table == before);
        assert!(before.from(&[]).all(|(key, value)| table.get(&key) == Some(value)));
        for n in 0..20_000u32 {
            table.put(&[(round * 9000).to_be_bytes(), n.to_be_bytes()].concat(), &[1; 100]);
        }
    }
}

#[test]
fn run_of_deleted_keys_takes_no_more_memory_than_one() {
    let mut table = numbered(10_000, 8);
    table.compact();
    table.delete(&0u32.to_be_bytes());
    let one = table.delta_bytes();
    let mut rest: Vec<u32> = (1..9_999).collect();
    Rng::with_seed(1).shuffle(&mut rest);
    rest.iter().for_each(|n| table.delete(&n.to_be_bytes()));
    assert_eq!(table.delta_bytes(), one);
    assert_eq!(table.from(&[]).count(), 1);
}

#[test]
fn blocks_that_shrink_are_joined() {
    let mut table = numbered(20_000, 20);
    table.compact();
    let blocks = table.frozen.stored.base.block_count();
    (0..20_000u32).filter(|n| n % 50 != 0).for_each(|n| table.delete(&n.to_be_bytes()));
    table.compact();
    assert!(table.frozen.stored.base.block_count() <= blocks / 25);
}

#[test]
fn any_changed_byte_or_other_length_is_refused() {
    let bytes = merged(numbered(300, 20).freeze(), 7);
    assert_eq!(Base::open(bytes.clone().into()).unwrap().note(), b"note");
    for at in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 1 << (at % 8);
        assert!(Base::open(damaged.into()).is_err(), "byte {at}");
        assert!(Base::open(bytes[..at].to_vec().into()).is_err(), "cut at {at}");
    }
    assert!(Base::open([&bytes[..], &[0]].concat().into()).is_err());
}

#[test]
fn a_patch_with_a_changed_byte_or_on_another_base_is_refused() {
    let mut table = numbered(100, 20);
    table.compact();
    table.put(b"new", b"value");
    table.delete(&7u32.to_be_bytes());
    save_in_one_patch(&mut table);
    let parts = table.frozen.stored.parts();
    let (base_bytes, bytes) = (parts[0].len(), parts.concat());
    assert_eq!(Stored::open(bytes.clone().into()).unwrap().note(), b"+");
    for at in base_bytes..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 1 << (at % 8);
        assert!(Stored::open(damaged.into()).is_err(), "byte {at}");
        assert!(Patch::open(bytes[base_bytes..at].to_vec().into()).is_err(), "cut at {at}");
    }
    let twin: Vec<_> = Merge::new(numbered(100, 20).freeze(), 0, vec![1]).flatten().collect();
    assert!(Stored::open([&twin, &bytes[base_bytes..]].concat().into()).is_err());
}

#[test]
fn deletions_over_many_patches_are_one_gap_and_bring_a_new_base() {
    let mut table = numbered(10_000, 20);
    table.compact();
    let mut needs = Vec::new();
    for round in [0, 2, 1, 4, 3] {
        (round * 400..(round + 1) * 400).for_each(|n: u32| table.delete(&n.to_be_bytes()));
        save_in_one_patch(&mut table);
        needs.push(table.frozen.stored.needs_new_base());
    }
    assert_eq!(needs, [false, false, false, true, true]);
    assert_eq!(gaps(&table), 1);
    assert_eq!(table.from(&[]).count(), 8_000);
}

#[test]
fn deleted_keys_that_alternate_with_another_layers_are_one_gap() {
    let key = |n: u32, side: u8| [&n.to_be_bytes()[..], &[side]].concat();
    let mut table = Table::default();
    (0..1000).for_each(|n| table.put(&key(n, 0), b"base"));
    table.compact();
    (0..1000).for_each(|n| table.put(&key(n, 1), b"patch"));
    save_in_one_patch(&mut table);
    for (side, count) in [(0, 1), (1, 0)] {
        let mut table = table.clone();
        (0..1000).for_each(|n| table.delete(&key(n, side)));
        save_in_one_patch(&mut table);
        assert_eq!(gaps(&table), count);
        assert!(table.from(&[]).map(|it| it.0.to_vec()).eq((0..1000).map(|n| key(n, 1 - side))));
    }
}

#[test]
fn patches_and_the_bytes_written_for_a_change_grow_as_a_logarithm() {
    let mut table = Table::default();
    table.compact();
    let (mut rng, mut written, mut most) = (Rng::with_seed(1), 0, 0);
    for _ in 0..256 {
        (0..100).for_each(|_| table.put(&rng.u64(..).to_be_bytes(), &[0; 16]));
        let kept = table.freeze().patches_to_keep(0);
        patch(&mut table, kept);
        written += table.frozen.stored.patches[kept].bytes().len();
        most = most.max(kept + 1);
    }
    let stored = table.frozen.stored.parts().concat().len();
    assert!(most <= 8 && written <= 12 * stored, "{most} patches; {written} for {stored} bytes");
}

#[test]
fn blocks_of_another_checkpoint_are_refused() {
    let [mut bytes, other] = [7, 8].map(|salt| merged(numbered(300, 20).freeze(), salt));
    bytes[..4096].copy_from_slice(&other[..4096]);
    assert_eq!(Base::open(bytes.into()).err(), Some(Damage::Block(0)));
}

#[test]
#[should_panic(expected = "has changed since it was opened")]
fn damage_under_a_live_mapping_is_never_served() {
    let scratch = tempfile::tempdir().unwrap();
    let checked = gfs_host::real::run(async {
        let mode = gfs_host::fs::OpenMode { create: true, direct: false };
        let file = gfs_host::fs::open(&scratch.path().join("base"), mode).await.unwrap();
        file.write_at(0, vec![merged(numbered(300, 20).freeze(), 7).into()]).await.unwrap();
        let table = Table::on(Stored::open(file.map().await.unwrap()).unwrap());
        assert_eq!(table.get(&[0; 4]), Some(&[0; 20][..]));
        file.write_at(10, vec![vec![1].into()]).await.unwrap();
        table.get(&[0; 4]).is_some()
    });
    checked.unwrap();
}
