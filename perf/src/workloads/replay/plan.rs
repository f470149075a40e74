//! Turns request logs into steps that a new cluster can take.
//!
//! A log need not say which file a chunk is in, nor what the namespace held when it began. So each chunk
//! becomes a file, each path a name in the root, and whatever is used without being made is made first.

use std::collections::BTreeMap;
use std::time::Duration;

use gfs_schema::limits::{CHUNK_BYTES_MAX, MUTATION_BYTES_MAX};
use gfs_wire::requests::{Hex, Line};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read { offset: u64, bytes: usize },
    Write { offset: u64, bytes: usize },
    Append { bytes: usize },
    Stat,
    Locate,
    List,
    Put { bytes: usize },
    MakeDirectory,
    Rename,
    Remove,
}

impl Action {
    pub fn name_and_bytes(self) -> (&'static str, usize) {
        match self {
            Self::Read { bytes, .. } => ("read", bytes),
            Self::Write { bytes, .. } => ("write", bytes),
            Self::Append { bytes } => ("append", bytes),
            Self::Put { bytes } => ("create", bytes),
            Self::Stat => ("stat", 0),
            Self::Locate => ("locate", 0),
            Self::List => ("list", 0),
            Self::MakeDirectory => ("makeDirectory", 0),
            Self::Rename => ("rename", 0),
            Self::Remove => ("remove", 0),
        }
    }
}

pub struct Step {
    /// From the first request.
    pub at: Duration,
    pub node: usize,
    pub action: Action,
}

#[derive(Clone, Copy, Default)]
pub struct Node {
    /// Whether it must exist before the first step, and with how many bytes.
    pub prepared: Option<u64>,
    pub is_directory: bool,
}

#[derive(Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    pub nodes: Vec<Node>,
    names: BTreeMap<String, usize>,
    chunks: BTreeMap<Hex, usize>,
}

/// Leases and the traffic between servers are left out, since the steps cause their own.
pub fn action_of(line: &Line) -> Option<Action> {
    let (offset, bytes) = (line.offset.unwrap_or(0), line.bytes as usize);
    if line.outcome != "ok"
        || line.bytes > MUTATION_BYTES_MAX
        || (line.bytes > 0 && offset > CHUNK_BYTES_MAX)
    {
        return None;
    }
    Some(match &*line.op {
        "read" => Action::Read { offset, bytes },
        "write" => Action::Write { offset, bytes },
        "append" => Action::Append { bytes },
        _ if line.path.is_empty() => return None,
        "stat" | "usage" => Action::Stat,
        "locate" => Action::Locate,
        "list" => Action::List,
        "create" | "publish" | "putTiny" => Action::Put { bytes },
        // Its bytes are in a chunkserver's `write`.
        "putStaged" => Action::Put { bytes: 0 },
        "makeDirectory" => Action::MakeDirectory,
        "rename" => Action::Rename,
        "remove" => Action::Remove,
        _ => return None,
    })
}

impl Plan {
    pub fn of(mut lines: Vec<Line>) -> Self {
        lines.sort();
        let (mut plan, start_us) =
            (Self::default(), lines.first().map_or(0, |first| first.time_us));
        for (line, action) in lines.iter().filter_map(|line| Some((line, action_of(line)?))) {
            let node = if line.path.is_empty() {
                plan.chunk(line, action)
            } else {
                plan.name(line, action)
            };
            plan.steps.push(Step {
                at: Duration::from_micros(line.time_us - start_us),
                node,
                action,
            });
        }
        plan
    }

    fn chunk(&mut self, line: &Line, action: Action) -> usize {
        let node = *self.chunks.entry(line.chunk).or_insert(self.nodes.len());
        self.nodes.resize(self.nodes.len().max(node + 1), Node::default());
        let reach =
            if let Action::Read { offset, bytes } = action { offset + bytes as u64 } else { 0 };
        self.nodes[node].prepared = self.nodes[node].prepared.max(Some(reach));
        node
    }

    fn name(&mut self, line: &Line, action: Action) -> usize {
        let makes = matches!(action, Action::Put { .. } | Action::MakeDirectory);
        let is_directory = matches!(action, Action::List | Action::MakeDirectory);
        let cares = makes || matches!(action, Action::List | Action::Locate);
        let known = self
            .names
            .remove(&*line.path)
            .filter(|&it| !cares || self.nodes[it].is_directory == is_directory);
        let node = known.unwrap_or_else(|| {
            self.nodes.push(Node { prepared: (!makes).then_some(0), is_directory });
            self.nodes.len() - 1
        });
        match action {
            Action::Remove => None,
            Action::Rename => self.names.insert(line.to.to_string(), node),
            _ => self.names.insert(line.path.to_string(), node),
        };
        node
    }
}
