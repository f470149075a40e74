//! Feeds any bytes to each parser that gfs has written. None may panic, hang or break its promise.
//!
//! Each of [`TARGETS`] is a [`Target`]: a parser, with samples that it accepts.
//!
//! A guess never passes a checksum. So an input's first byte says whether it is taken as it is, or is
//! given the right checksums. Internal to gfs: no stability is promised.

mod bulk_frames;
mod checkpoint;
mod input;
mod journal;
mod label;
mod logs;
mod master_log;
mod records;

pub struct Target {
    pub name: &'static str,
    /// Tells whether the parser took the input.
    pub feed: fn(&[u8]) -> bool,
    /// Inputs that it takes, for a search to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($name:ident),*) => {
        [$(Target { name: stringify!($name), feed: $name::feed, samples: $name::samples }),*]
    };
}

pub static TARGETS: [Target; 6] =
    targets![bulk_frames, journal, label, master_log, checkpoint, records];

#[cfg(test)]
mod tests {
    use super::*;

    const MUTATIONS: u64 = 400;

    fn mutated(seed: u64, samples: &[Vec<u8>]) -> Vec<u8> {
        let mut dice = fastrand::Rng::with_seed(seed);
        let mut input = dice.choice(samples).unwrap().clone();
        for _ in 0..dice.usize(1..6) {
            let at = dice.usize(..input.len());
            let range = at..input.len().min(at + dice.usize(1..=8));
            match dice.u8(..8) {
                0 => input.truncate(at + 1),
                1 => input.extend_from_within(range),
                2 | 3 => input[range].fill(dice.choice([0, 0xff]).unwrap()),
                _ => input[at] ^= 1 << dice.u8(..8),
            }
        }
        input
    }

    #[test]
    fn each_parser_takes_its_samples_and_survives_their_mutations() {
        for Target { name, feed, samples } in &TARGETS {
            let samples = samples();
            for (number, sample) in samples.iter().enumerate() {
                assert!(feed(sample), "{name} refuses its sample {number}");
            }
            let is_taken = |seed: &u64| {
                println!("{name}, seed {seed}");
                feed(&mutated(*seed, &samples))
            };
            let taken = (0..MUTATIONS).filter(is_taken).count() as u64;
            assert!((1..MUTATIONS).contains(&taken), "{name} takes {taken} of {MUTATIONS}");
        }
    }
}
