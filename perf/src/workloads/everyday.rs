//! What people do with a new file system in its first minutes, timed with their own programs.

use std::fmt::{self, Display, Formatter};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::cluster::Cluster;
use crate::mounted::Mounted;
use crate::report::{Setup, Spread};
use crate::scratch;

/// Each is a name and a script for bash, in which `$1` is the archive.
const STEPS: [(&str, &str); 11] = [
    ("tar x", r#"tar --extract --file "$1""#),
    ("ls -lR", "ls -lR tree"),
    ("read all files", "cat tree/*/*/*"),
    ("read them again", "cat tree/*/*/*"),
    (
        "2,000 absent names",
        "for ((n = 0; n < 2000; n++)); do [[ ! -e tree/0/0/no$((n % 50)) ]]; done",
    ),
    (
        "git init, add, commit",
        "cd tree; git init; git add .
         git -c gc.auto=0 -c user.name=bench -c user.email=bench@localhost commit --message all",
    ),
    ("git status", "git -C tree status --short"),
    ("write 32 MiB by 4 KiB", "dd if=/dev/zero of=large bs=4096 count=8192 conv=fsync"),
    ("read it by 4 KiB", "dd if=large bs=4096"),
    ("300 times echo >>", "for n in {1..300}; do echo $n >>log; done"),
    ("rm -r", "rm -r tree large log"),
];
/// This runs before the last step, and is not timed.
const CHECK: &str = r#"tar --compare --file "$1"; seq 300 | cmp - log
                       head -c 32M /dev/zero | cmp - large; git -C tree fsck"#;
const LARGEST_FILE_BYTES: u64 = 100_000;

#[derive(clap::Parser)]
pub struct Options {
    /// The files in the tree
    #[arg(long, value_name = "N", default_value = "1500")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=30_000))]
    files: u32,
    /// The rounds, in each of which every contender has a turn
    #[arg(long, value_name = "N", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The number of masters
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=5))]
    masters: u8,
    /// Also measure a mount with these options, such as ttl=5s. It can be given several times
    #[arg(short, value_name = "OPTION,…")]
    options: Vec<String>,
    /// Also measure the file system that this folder is in
    #[arg(long, value_name = "DIR")]
    pub mount: Option<PathBuf>,
}

#[derive(Serialize)]
pub struct Everyday {
    workload: &'static str,
    files: u32,
    setup: Setup,
    contenders: Vec<String>,
    /// The last one is their sum.
    steps: Vec<Step>,
}

#[derive(Serialize)]
struct Step {
    name: &'static str,
    /// In the order of the contenders.
    seconds: Vec<Spread>,
}

pub fn run(dir: &Path, options: &Options) -> Result<Everyday> {
    let rounds = usize::from(options.rounds);
    let turn_bytes = u64::from(options.files) * LARGEST_FILE_BYTES + (32 << 20);
    scratch::require_room(dir, 3 * turn_bytes * (rounds * (options.options.len() + 2)) as u64)?;
    let archive = make_archive(&dir.canonicalize()?, options.files)?;
    let cluster = Cluster::varied(dir, options.masters.into(), "same")?;
    let setup = cluster.setup()?;
    let variants = Vec::from_iter([""].into_iter().chain(options.options.iter().map(|it| &**it)));
    let mounted = Mounted::with_options(cluster, &variants)?;
    let names = variants.iter().map(|it| format!("gfs {it}").trim_end().to_owned());
    let mut places = Vec::from_iter(names.zip(mounted.views().iter().cloned()));
    places.extend(options.mount.iter().map(|it| ("mount".into(), scratch::in_mount(it, dir))));

    let mut turns = vec![Vec::new(); places.len()];
    for round in 0..rounds {
        for at in (0..places.len()).map(|it| (it + round) % places.len()) {
            let (name, folder) = &places[at];
            let seconds = take_turn(&folder.join(format!("{at}-{round}")), &archive);
            turns[at].push(seconds.with_context(|| format!("everyday on {name}"))?);
        }
    }
    let step = |(index, name)| Step {
        name,
        seconds: turns.iter().map(|own| own.iter().map(|turn| turn[index]).collect()).collect(),
    };
    Ok(Everyday {
        workload: "everyday",
        files: options.files,
        setup,
        contenders: places.into_iter().map(|it| it.0).collect(),
        steps: STEPS.iter().map(|it| it.0).chain(["all"]).enumerate().map(step).collect(),
    })
}

/// Half of the files have up to 4 kB. The sizes of the others are spread evenly over a logarithmic scale.
fn make_archive(dir: &Path, files: u32) -> Result<PathBuf> {
    let mut dice = fastrand::Rng::with_seed(1);
    for number in 0..files {
        let folder = dir.join(format!("tree/{}/{}", number % 6, number / 6 % 10));
        let size = match dice.bool() {
            true => dice.usize(100..4000),
            false => (LARGEST_FILE_BYTES as f64 / 24_f64.powf(dice.f64())) as usize,
        };
        let mut data = vec![0; size];
        dice.fill(&mut data);
        fs::create_dir_all(&folder)?;
        fs::write(folder.join(format!("file{number}")), data)?;
    }
    let archive = dir.join("tree.tar");
    shell(r#"tar --create --file "$1" tree; rm -r tree"#, dir, &archive).map(|()| archive)
}

/// Returns the seconds of each step, and then their sum.
fn take_turn(folder: &Path, archive: &Path) -> Result<Vec<f64>> {
    fs::create_dir(folder)?;
    let mut seconds = Vec::new();
    for (index, (name, script)) in STEPS.into_iter().enumerate() {
        if index == STEPS.len() - 1 {
            shell(CHECK, folder, archive).context("checking what was written")?;
        }
        let began = Instant::now();
        shell(script, folder, archive).context(name)?;
        seconds.push(began.elapsed().as_secs_f64());
    }
    seconds.push(seconds.iter().sum());
    fs::remove_dir(folder)?;
    Ok(seconds)
}

/// The user's variables and settings are left out, since they could lead git to another repository.
fn shell(script: &str, folder: &Path, archive: &Path) -> Result<()> {
    let mut command = Command::new("bash");
    command.args(["-ec", script, "bash"]).arg(archive).current_dir(folder);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.env("GIT_CONFIG_NOSYSTEM", "1");
    let output = command.stdout(std::process::Stdio::null()).output().context("bash")?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}: {}", output.status, errors.trim());
    Ok(())
}

impl Display for Everyday {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "everyday (files: {}, {})\n  {:24}", self.files, self.setup, "seconds")?;
        self.contenders.iter().try_for_each(|name| write!(f, "{name:26}"))?;
        for Step { name, seconds } in &self.steps {
            write!(f, "\n  {name:24}")?;
            seconds.iter().try_for_each(|spread| write!(f, "{spread:26.2}"))?;
        }
        Ok(())
    }
}
