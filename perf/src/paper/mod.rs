//! The experiments of §6.1 and §6.2.5 of the paper, with each client a process on a host of its own.
//!
//! A `crew` of `agent`s does the work. The `study` is Figure 3, on an operator's hosts or on a
//! `testbed`: the paper's `network`, made of namespaces.

pub mod agent;
mod crew;
mod figure;
mod network;
pub mod recovery;
mod study;
mod testbed;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use gfs_client::Config;
use gfs_client::blocking::Client;

use crate::report::Report;
use crew::Crew;
use study::Study;
use testbed::Testbed;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    study: study::Options,
    /// Where to write NAME.json and NAME.svg
    #[arg(long, value_name = "NAME", default_value = "figure3")]
    output: PathBuf,
}

#[derive(clap::Args)]
pub struct ClusterOptions {
    /// The cluster's masters, as every host reaches them
    #[arg(long, value_name = "ADDR,…", value_delimiter = ',', required = true)]
    master: Vec<String>,
    /// The hosts that make the load, one for each client. A host may be named several times
    #[arg(long, value_name = "HOST,…", value_delimiter = ',', required = true)]
    hosts: Vec<String>,
    /// The command that runs gfs-bench on a host, with {} for its name
    #[arg(long, value_name = "COMMAND", default_value = "ssh -o BatchMode=yes -- {} gfs-bench")]
    launch: String,
    #[command(flatten)]
    options: Options,
}

pub fn on_testbed(dir: &Path, options: &Options, json: bool) -> Result<()> {
    network::check_privileges()?;
    options.check_output()?;
    let plan = options.study.plan(network::CLIENTS, Some(dir))?;
    let testbed = Testbed::start(dir, None)?;
    let mut crew = testbed.crew(plan.clients_max())?;
    let study = plan.carry_out(&testbed.client, &mut crew, Some(testbed.setup()?))?;
    options.publish(&study, json)
}

pub fn on_cluster(cluster: &ClusterOptions, json: bool) -> Result<()> {
    let ClusterOptions { master, hosts, launch, options } = cluster;
    let words = shlex::split(launch).filter(|words| !words.is_empty());
    let words = words.context("--launch is empty, or has a quote that does not end")?;
    options.check_output()?;
    let plan = options.study.plan(hosts.len(), None)?;
    let client = Client::connect(Config::new(master))?;
    let launch = |host: &String| {
        let mut words = words.iter().map(|word| word.replace("{}", host));
        let mut command = Command::new(words.next().expect("there is a word"));
        command.args(words);
        crew::Member::start(host, command)
    };
    let members = hosts[..plan.clients_max()].iter().map(launch).collect::<Result<_>>()?;
    let mut crew = Crew::connect(members, master)?;
    options.publish(&plan.carry_out(&client, &mut crew, None)?, json)
}

impl Options {
    fn file(&self, extension: &str) -> PathBuf {
        self.output.with_added_extension(extension)
    }

    /// Before the run, so that its results are not lost to a slip.
    fn check_output(&self) -> Result<()> {
        let folder = self.output.parent().filter(|it| !it.as_os_str().is_empty());
        let is_writable = tempfile::tempfile_in(folder.unwrap_or(Path::new("."))).is_ok();
        let json = self.file("json");
        ensure!(is_writable, "{}: cannot be written: choose another --output", json.display());
        Ok(())
    }

    fn publish(&self, study: &Study, json: bool) -> Result<()> {
        study.print(json)?;
        for (path, text) in [
            (self.file("json"), serde_json::to_string(study)? + "\n"),
            (self.file("svg"), figure::draw(study)?),
        ] {
            std::fs::write(&path, text).with_context(|| path.display().to_string())?;
            eprintln!("gfs-bench: wrote {}", path.display());
        }
        Ok(())
    }
}
