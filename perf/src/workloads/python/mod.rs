//! The Python client beside the Rust one, on one cluster. Each client writes a file through its
//! language's file interface, 4 MiB at a time, and later reads it in order and checks every byte.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};
use gfs_client::blocking::Client;

use crate::cluster::{Cluster, open, path_of};
use crate::compare::{Comparison, Field, Options, Turn};
use crate::measure::sample;
use crate::pattern::Source;

const BLOCK_UNITS: u64 = 4;

trait Side: Send {
    fn run(&mut self, verb: &str, file: u64, blocks: u64) -> Result<()>;
}

struct Rust {
    client: Client,
    block: Vec<u8>,
}

impl Side for Rust {
    fn run(&mut self, verb: &str, file: u64, blocks: u64) -> Result<()> {
        let (mut file, mut found) = (open(&self.client, file)?, self.block.clone());
        for _ in 0..blocks {
            if verb == "write" {
                file.write_all(&self.block)?;
            } else {
                file.read_exact(&mut found)?;
                ensure!(found == self.block, "what was read is not what was written");
            }
        }
        Ok(file.close()?)
    }
}

/// A process, which ends when its input does.
struct Python {
    orders: ChildStdin,
    replies: BufReader<ChildStdout>,
}

impl Python {
    fn start(cluster: &Cluster, unit: &[u8]) -> Result<Self> {
        let mut command = Command::new("python3");
        command
            .args(["-c", include_str!("client.py")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        command.env("GFS_CONFIG", cluster.servers.config_path());
        command.env_remove("GFS_MASTER").env_remove("GFS_CREDENTIAL");
        let mut child = command.spawn().context("cannot run python3")?;
        let (orders, replies) =
            child.stdin.take().zip(child.stdout.take()).expect("both are pipes");
        std::thread::spawn(move || child.wait());
        let mut python = Self { orders, replies: BufReader::new(replies) };
        python.order(unit).context("python3 needs the package: pip install ./tools/python")?;
        Ok(python)
    }

    fn order(&mut self, bytes: &[u8]) -> Result<()> {
        self.orders.write_all(bytes)?;
        ensure!(self.replies.read_line(&mut String::new())? > 0, "the Python client has ended");
        Ok(())
    }
}

impl Side for Python {
    fn run(&mut self, verb: &str, file: u64, blocks: u64) -> Result<()> {
        self.order(format!("{verb} {} {blocks}\n", path_of(file)).as_bytes())
    }
}

pub fn run(dir: &Path, options: &Options) -> Result<Vec<Comparison>> {
    let clients = options.clients() as u64;
    let blocks = (options.units(dir, options.rounds())? / clients / BLOCK_UNITS).max(1);
    let (field, cluster) = Field::alone(dir, options)?;
    let unit = Source::new(0).unit(0).to_vec();
    let block = unit.repeat(BLOCK_UNITS as usize);
    let mut sides: [RefCell<Vec<Box<dyn Side>>>; 2] = Default::default();
    for _ in 0..clients {
        sides[0]
            .get_mut()
            .push(Box::new(Rust { client: cluster.connect()?, block: block.clone() }));
        sides[1].get_mut().push(Box::new(Python::start(&cluster, &unit)?));
    }
    let (sides, bytes) = (&sides, block.len());
    let turn = |verb: &'static str, side: usize| -> Turn {
        // Each reads what the other has written.
        let writer = (side + usize::from(verb == "read")) as u64 % 2;
        let take = move |round: u64| {
            let timed = sample(&mut sides[side].borrow_mut(), |index, client, tally| {
                let file = (2 * round + writer) * clients + index as u64;
                tally.time(blocks as usize * bytes, || client.run(verb, file, blocks))
            });
            Ok(timed?.0)
        };
        (["rust", "python"][side].into(), Box::new(take))
    };
    let compare = |verb| field.alternate(verb, vec![turn(verb, 0), turn(verb, 1)]);
    ["write", "read"].into_iter().map(compare).collect()
}
