//! The framing of records: what is found is a whole frame, however the bytes arrive, and nothing hides
//! the frame after it.

use std::collections::VecDeque;

use gfs_client::records::{Decoder, Record, encode};

use crate::input::mode_of;

fn frame(producer: u64, sequence: u64, data: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    encode(producer, sequence, data, &mut frame);
    frame
}

fn decode(file: &[u8], step: usize) -> VecDeque<Record> {
    let (mut decoder, mut records) = (Decoder::new(0), VecDeque::new());
    file.chunks(step).for_each(|part| decoder.feed(part, &mut records));
    records
}

pub fn feed(input: &[u8]) -> bool {
    let (step, bytes) = mode_of(input);
    let file = [bytes, &frame(1, 2, bytes)].concat();
    let records = decode(&file, file.len());
    assert_eq!(decode(&file, usize::from(step) + 1), records);
    for Record { offset, end, producer, sequence, data, .. } in &records {
        assert_eq!(file[*offset as usize..*end as usize], frame(*producer, *sequence, data));
    }
    let last = records.back().expect("the last frame is sound");
    assert_eq!((last.offset, &last.data[..]), (bytes.len() as u64, bytes));
    records.len() > 1
}

pub fn samples() -> Vec<Vec<u8>> {
    vec![[vec![3], frame(7, 0, b"plain"), frame(7, 1, &frame(8, 0, b"inner"))].concat()]
}
