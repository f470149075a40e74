//! Random operations through a real cluster, against bytes in memory.

use gfs_client::blocking::{Client, File};
use gfs_tests::cluster::{assert_same, random_bytes, seeded};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::{KIB, setup};

const STEPS: usize = 400;

struct Trial {
    random: StdRng,
    chunk_bytes: usize,
    clients: [Client; 2],
    file: File,
    model: Vec<u8>,
}

impl Trial {
    /// Up to `max`, and often at or beside the edge of a sector, a block or a chunk.
    fn number(&mut self, max: usize) -> usize {
        let unit =
            *[1, 1, 512, 4 * KIB, 64 * KIB, self.chunk_bytes].choose(&mut self.random).unwrap();
        let edge = self.random.random_range(0..=max) / unit * unit;
        (edge + self.random.random_range(0..3)).saturating_sub(1).min(max)
    }

    fn data(&mut self, max: usize) -> Vec<u8> {
        let max = if self.random.random() { max } else { max.min(300) };
        random_bytes(self.random.random(), self.number(max).max(1))
    }

    fn step(&mut self) {
        let reach = self.model.len().min(5 * self.chunk_bytes) + self.chunk_bytes;
        match self.random.random_range(0..20) {
            0..5 => {
                let (offset, data) = (self.number(reach), self.data(2 * self.chunk_bytes));
                println!("write {} at {offset}", data.len());
                self.file.write_at(offset as u64, &data).unwrap();
                self.model.resize(self.model.len().max(offset + data.len()), 0);
                self.model[offset..offset + data.len()].copy_from_slice(&data);
            }
            5..11 => {
                let record = self.data(self.chunk_bytes / 4);
                println!("append {}", record.len());
                assert_eq!(self.file.append(&record).unwrap(), self.model.len() as u64);
                self.model.extend(record);
            }
            11..13 => {
                let size = self.number(reach);
                println!("truncate to {size}");
                self.file.set_len(size as u64).unwrap();
                self.model.resize(size, 0);
            }
            13..18 => self.read(),
            _ => {
                println!("reopen");
                self.file.sync().unwrap();
                self.file = self.clients.choose(&mut self.random).unwrap().open("/file").unwrap();
                assert_eq!(self.file.size().unwrap(), self.model.len() as u64);
            }
        }
    }

    fn read(&mut self) {
        let (offset, length) =
            (self.number(self.model.len() + 10), self.number(3 * self.chunk_bytes));
        println!("read {length} at {offset}");
        let mut buffer = vec![1; length];
        let count = self.file.read_at(offset as u64, &mut buffer).unwrap();
        let [start, end] = [offset, offset + length].map(|at| at.min(self.model.len()));
        assert_same(&buffer[..count], &self.model[start..end], "the read");
    }
}

fn matches_the_model(seed: u64, chunk_bytes: usize) {
    let cluster = setup().chunk_bytes(chunk_bytes).start();
    let clients = [cluster.client(), cluster.client()];
    let file = clients[0].create("/file").unwrap();
    let mut trial = Trial { random: seeded(seed), chunk_bytes, clients, file, model: Vec::new() };
    (0..STEPS).for_each(|_| trial.step());
    trial.file.close().unwrap();
    cluster.assert_holds("/file", &trial.model);
    cluster.wait_until_healthy();
}

#[test]
fn random_operations_match_the_model_with_chunks_below_a_block() {
    matches_the_model(1, 12 * KIB);
}

#[test]
fn random_operations_match_the_model_with_chunks_of_many_blocks() {
    matches_the_model(2, 512 * KIB);
}
