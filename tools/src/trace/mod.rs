//! `gfs trace`: the servers' request logs, merged (§5.3).

pub mod files;
mod follow;
mod summary;

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use futures::future::join_all;
use gfs_schema::bulk::Operation;
use gfs_schema::peer::ReadRequestsCall;
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, Payload};
use gfs_wire::requests::{Hex, Line};
use gfs_wire::{Connection, MasterLink};

use crate::config::ClusterFlags;
use crate::output::{Output, count, warn};
use crate::server::on_host;
use follow::Thread;

/// What servers say to each other all the time.
pub(crate) const ROUTINE: [&str; 2] = ["heartbeat", "replicate"];

#[derive(clap::Args)]
pub struct Trace {
    /// Request logs, or folders that hold some [default: ask every server for its latest requests]
    #[arg(value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Only what concerns this file and its chunks
    #[arg(long, group = "thread")]
    path: Option<String>,
    /// Only what concerns this chunk
    #[arg(long, value_name = "HANDLE", group = "thread")]
    chunk: Option<ChunkHandle>,
    /// Only this write, append or change, in all its attempts and on all its servers
    #[arg(long, value_name = "ID", group = "thread", value_parser = parse_operation)]
    operation: Option<(Hex, u64)>,
    /// Sum the requests up by size and by kind
    #[arg(long)]
    summary: bool,
    /// Also show heartbeats and the masters' replication
    #[arg(long)]
    all: bool,
}

fn parse_operation(text: &str) -> Result<(Hex, u64), &'static str> {
    let parts = text.split_once(':').and_then(|(client, number)| {
        Some((Hex(u64::from_str_radix(client, 16).ok()?), number.parse().ok()?))
    });
    parts.ok_or("expected an operation as `gfs trace` shows it, such as 5f0c2a91d3e47b68:12")
}

/// Lines that can be gone through several times.
enum Source {
    Files(Vec<PathBuf>),
    Fetched(Vec<Vec<u8>>),
}

impl Source {
    fn scan(&self, visit: &mut dyn FnMut(Line<'static>)) -> Result<u64> {
        match self {
            Self::Files(places) => files::scan(places, visit),
            Self::Fetched(texts) => {
                texts.iter().map(|text| Ok(files::parse(&text[..], visit)?)).sum()
            }
        }
    }
}

impl Trace {
    pub fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        let source = if self.logs.is_empty() { fetch(flags)? } else { Source::Files(self.logs) };
        let thread = match (self.path, self.chunk, self.operation) {
            (Some(path), ..) => Thread::of_path(path, &source)?,
            (_, Some(chunk), _) => Thread::of_chunk(Hex(chunk.0)),
            (.., Some(operation)) => Thread::of_operation(operation, &source)?,
            _ => Thread::Everything,
        };
        let (mut lines, mut summary) = (Vec::new(), summary::Summary::default());
        let unreadable = source.scan(&mut |line| {
            if thread.holds(&line) && (self.all || !ROUTINE.contains(&&*line.op)) {
                if self.summary { summary.count(&line) } else { lines.push(line) }
            }
        })?;
        if unreadable > 0 {
            warn(format_args!("skipped {} that no server wrote whole", count(unreadable, "line")));
        }
        if self.summary {
            return summary.show(out);
        }
        lines.sort();
        if out.wants_json() {
            lines.iter().try_for_each(|line| out.list_item(&serde_json::to_value(line)?))?;
            return out.end_list();
        }
        out.table(&lines.iter().map(row).collect::<Vec<_>>())
    }
}

fn row(line: &Line) -> [String; 7] {
    let time = UNIX_EPOCH + Duration::from_micros(line.time_us.min(1 << 57));
    let details = [
        (!line.path.is_empty()).then(|| format!("{:?}", line.path)),
        (!line.to.is_empty()).then(|| format!("to {:?}", line.to)),
        (line.file > 0).then(|| format!("file={}", line.file)),
        (line.chunk.0 > 0).then(|| format!("chunk={}", line.chunk)),
        (line.version > 0).then(|| format!("version={}", line.version)),
        line.offset.map(|offset| format!("offset={offset}")),
        (line.bytes > 0).then(|| format!("bytes={}", line.bytes)),
        (line.client.0 > 0).then(|| format!("operation={}:{}", line.client, line.sequence)),
    ];
    [
        humantime::format_rfc3339_micros(time).to_string(),
        line.server.to_string(),
        if line.caller.is_empty() { &line.host } else { &line.caller }.to_string(),
        line.op.to_string(),
        line.outcome.to_string(),
        format!("{:.3} ms", line.took_us as f64 / 1e3),
        details.into_iter().flatten().collect::<Vec<_>>().join(" "),
    ]
}

/// Goes on without a server that does not answer, since that is when a trace is wanted.
fn fetch(flags: &ClusterFlags) -> Result<Source> {
    let (status, config) = (flags.connect()?.status()?, flags.config()?);
    let (security, patience) = (config.security()?, config.connect_timeout);
    let from_master = async |address: &String| {
        let link = MasterLink::peer(address.clone(), patience, security.clone());
        Ok(link.call(&ReadRequestsCall {}).await?.lines.to_vec())
    };
    let from_chunkserver = async |address: &String| {
        let (connection, _) = Connection::open(address, 0, patience, &security).await?;
        let call = connection.call(
            DiskId::NONE,
            ChunkHandle::NONE,
            Operation::Requests,
            Payload::default(),
        );
        Ok(call.await?.1.to_vec())
    };
    let fetched: Vec<gfs_schema::Result<_>> = on_host(async {
        let mut all = join_all(status.masters.iter().map(|it| from_master(&it.address))).await;
        all.extend(join_all(status.servers.iter().map(|it| from_chunkserver(&it.address))).await);
        Ok(all)
    })?;
    let mut texts = Vec::new();
    for outcome in fetched {
        match outcome {
            Ok(text) => texts.push(text),
            Err(error) if error.code == ErrorCode::Denied => return Err(error.into()),
            Err(error) => warn(error),
        }
    }
    Ok(Source::Fetched(texts))
}
