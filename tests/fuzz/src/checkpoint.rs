//! The master's checkpoint: a base and its patches. It is refused, or every search of it ends.

use gfs_control::table::{Merge, Patch, Stored, Table};

use crate::input::{mode_of, seal};

const SEALED: u8 = 1;

fn number(bytes: &[u8], before_end: usize) -> Option<usize> {
    let at = bytes.len().checked_sub(before_end)?;
    usize::try_from(u64::from_le_bytes(*bytes[at..].first_chunk()?)).ok()
}

fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let length = bytes.iter().take(4).position(|byte| *byte < 0x80)? + 1;
    Some(
        bytes
            .split_off(..length)?
            .iter()
            .rev()
            .fold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7f)),
    )
}

/// Gives it the right checksums, as far as the layout of docs/master-format.md can be followed.
fn seal_table(bytes: &mut [u8]) -> Option<()> {
    if bytes.get(bytes.len().checked_sub(12)?..)?.starts_with(b"GFSPATCH") {
        let start = bytes.len().checked_sub(number(bytes, 36).filter(|it| *it > 36)?)?;
        let puts_bytes = number(bytes, 28).filter(|it| *it < bytes.len() - start)?;
        let (earlier, patch) = bytes.split_at_mut(start);
        let (puts, end) = patch.split_at_mut(puts_bytes);
        seal(end);
        seal_table(puts);
        return seal_table(earlier);
    }
    let (index_start, note_start, salt) =
        (number(bytes, 32)?, number(bytes, 24)?, number(bytes, 16)? as u32);
    let (blocks, end) = bytes.split_at_mut_checked(index_start)?;
    seal(end);
    let (mut index, mut offset) = (end.get(..note_start.checked_sub(index_start)?)?, 0);
    while !index.is_empty() {
        let (length, key_bytes) = (varint(&mut index)?, varint(&mut index)?);
        index.split_off(..key_bytes)?;
        let (block, checksum) =
            blocks.get_mut(offset..offset + length + 4)?.split_last_chunk_mut()?;
        *checksum = crc32c::crc32c_append(salt ^ offset as u32, block).to_le_bytes();
        offset += length + 4;
    }
    Some(())
}

pub fn feed(input: &[u8]) -> bool {
    let (mode, rest) = mode_of(input);
    let mut bytes = rest.to_vec();
    if mode & SEALED != 0 {
        seal_table(&mut bytes);
    }
    let Ok(stored) = Stored::open(bytes.into()) else { return false };
    std::hint::black_box(stored.needs_new_base());
    let table = Table::on(stored);
    for (key, _) in table.from(&[]).step_by(7).take(100) {
        std::hint::black_box((table.get(&key), table.from(&key).next()));
        assert!(table.before(&key).is_none_or(|(earlier, _)| earlier < key));
    }
    true
}

pub fn samples() -> Vec<Vec<u8>> {
    let (mut table, key) = (Table::default(), |number: u32| format!("key {number}").into_bytes());
    (0..120).for_each(|number| table.put(&key(number), b"a value"));
    let base = Vec::from_iter(Merge::new(table.freeze(), 5, b"first".into())).concat();
    table.rebase(Stored::open(base.clone().into()).unwrap());
    (0..120).step_by(9).for_each(|number| table.delete(&key(number)));
    table.put(&key(500), b"new");
    let patch = Vec::from_iter(Patch::merge(table.freeze(), 0, 6, b"second".into())).concat();
    assert!(seal_keeps(&[&base[..], &patch].concat()));
    vec![[&[SEALED], &base[..]].concat(), [&[SEALED], &base[..], &patch].concat()]
}

/// Whether sealing follows a sound table to its start, and changes nothing.
fn seal_keeps(sound: &[u8]) -> bool {
    let mut sealed = sound.to_vec();
    seal_table(&mut sealed).is_some() && sealed == sound
}
