//! Counts the `event = "..."` fields that a run logs, lets faults wait for them, and prints the log.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::Once;

use futures::channel::oneshot;
use gfs_schema::{ChunkHandle, DiskId};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, Subscriber, span};

pub type Counts = BTreeMap<String, u64>;

/// Asks for the log in a test, whose harness shows it on failure.
const LOG_VARIABLE: &str = "GFS_SIM_LOG";

/// Holds the bytes of each entry that a master adds to its log.
const ENTRY_FIELD: &str = "stored_entry";

#[derive(Default)]
struct Tally {
    counts: Counts,
    /// The thread that logged each event last.
    places: BTreeMap<String, String>,
    waiting: Vec<oneshot::Sender<String>>,
    /// The chunk and the disk of each `block_lost`.
    lost_blocks: Vec<[String; 2]>,
}

thread_local! {
    /// A run has an OS thread to itself.
    static TALLY: RefCell<Tally> = RefCell::default();
}

/// Starts counting on this thread. The first call of the process decides whether to print.
pub fn record(print: bool) {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let print = print || std::env::var_os(LOG_VARIABLE).is_some();
        tracing::subscriber::set_global_default(Recorder { print }).expect("no other subscriber");
    });
    TALLY.take();
}

pub fn counts() -> Counts {
    TALLY.with_borrow(|tally| tally.counts.clone())
}

pub fn count(name: &str) -> u64 {
    TALLY.with_borrow(|tally| tally.counts.get(name).copied().unwrap_or(0))
}

/// The machine that logged an event last.
pub fn last_machine(name: &str) -> Option<String> {
    TALLY.with_borrow(|tally| Some(tally.places.get(name)?.split('/').next()?.to_owned()))
}

/// Whether this replica was copied with a block that no source within reach had intact.
pub fn was_salvaged(chunk: ChunkHandle, disk: DiskId) -> bool {
    TALLY.with_borrow(|tally| tally.lost_blocks.contains(&[chunk.to_string(), disk.to_string()]))
}

/// The name of the next event.
pub async fn next() -> String {
    let (sender, receiver) = oneshot::channel();
    TALLY.with_borrow_mut(|tally| tally.waiting.push(sender));
    receiver.await.unwrap_or_default()
}

struct Recorder {
    print: bool,
}

impl Subscriber for Recorder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let ours = metadata.target().starts_with("gfs");
        let printed = self.print && (ours || *metadata.level() <= Level::WARN);
        let has = |name| metadata.fields().field(name).is_some();
        metadata.is_event() && (printed || (ours && (has("event") || has(ENTRY_FIELD))))
    }

    fn event(&self, event: &Event<'_>) {
        if event.metadata().fields().field(ENTRY_FIELD).is_some() {
            return event.record(&mut StoredEntry);
        }
        let mut fields = Fields { name: None, line: self.print.then(String::new) };
        event.record(&mut fields);
        if let (Some(line), Some((time, thread))) = (fields.line, gfs_machine::running()) {
            println!("{:11.6} {thread:24}{line}", time.as_secs_f64());
        }
        let Some(name) = fields.name else { return };
        TALLY.with_borrow_mut(|tally| {
            if name == "block_lost" {
                tally.lost_blocks.push(["handle", "disk"].map(|name| value_of(event, name)));
            }
            tally.waiting.drain(..).for_each(|waiter| drop(waiter.send(name.clone())));
            tally.places.extend(gfs_machine::running().map(|(_, thread)| (name.clone(), thread)));
            *tally.counts.entry(name).or_default() += 1;
        });
    }

    // Spans are never enabled.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

fn value_of(event: &Event<'_>, name: &str) -> String {
    let mut found = None;
    event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
        if field.name() == name {
            found = Some(format!("{value:?}"));
        }
    });
    found.unwrap_or_else(|| panic!("the event has no field `{name}`"))
}

struct StoredEntry;

impl Visit for StoredEntry {
    fn record_bytes(&mut self, _: &Field, entry: &[u8]) {
        super::levels::check_entry(entry);
    }

    fn record_debug(&mut self, field: &Field, _: &dyn fmt::Debug) {
        panic!("`{field}` must be bytes");
    }
}

struct Fields {
    name: Option<String>,
    line: Option<String>,
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        if field.name() == "event" {
            self.name = Some(value.to_owned());
        }
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let Some(line) = &mut self.line else { return };
        let written = match field.name() {
            "message" => write!(line, " {value:?}"),
            "event" => write!(line, " [{value:?}]"),
            name => write!(line, " {name}={value:?}"),
        };
        written.expect("a string takes any text");
    }
}
