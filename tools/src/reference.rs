//! What the program can say about itself: `gfs schema`, `gfs completions` and `gfs manual`.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap::Command;

use crate::failure::AtLocal;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Schema {
    /// Save the files here, ready for `capnp compile`
    dir: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Completions {
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct Manual {
    dir: PathBuf,
}

impl Schema {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let mut files = gfs_schema::FILES.into_iter();
        match self.dir {
            Some(dir) => {
                fs::create_dir_all(&dir).at(&dir)?;
                files.try_for_each(|(name, text)| {
                    fs::write(dir.join(name), text).at(&dir.join(name))
                })
            }
            None if out.wants_json() => out.json(&files.collect()),
            None => files.try_for_each(|(name, text)| {
                out.data(format!("# ==> {name} <==\n{text}\n").as_bytes())
            }),
        }
    }
}

impl Completions {
    pub fn run(self, mut command: Command, out: &mut Output) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "gfs", &mut script);
        out.data(&script)
    }
}

impl Manual {
    pub fn run(self, command: Command) -> Result<()> {
        let saved = fs::create_dir_all(&self.dir)
            .and_then(|()| clap_mangen::generate_to(command, &self.dir));
        saved.at(&self.dir)
    }
}
