//! The log on standard error, and its latest events for the status page.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use anyhow::Result;
use gfs_host::Logged;
use tracing::field::Field;
use tracing::{Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, fmt};

use crate::failure::Usage;

const EVENTS_MAX: usize = 100;
const EVENT_BYTES_MAX: usize = 1000;
/// Too frequent to be news.
const ROUTINE: [&str; 1] = ["master_checkpoint_saved"];

static EVENTS: Mutex<VecDeque<Event>> = Mutex::new(VecDeque::new());

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Clone)]
pub struct Event {
    pub time: SystemTime,
    pub is_warning: bool,
    pub name: String,
    pub text: String,
}

/// The recent events, with the latest first.
pub fn recent_events() -> Vec<Event> {
    EVENTS.lock().unwrap_or_else(PoisonError::into_inner).iter().cloned().collect()
}

pub fn parse_filter(text: &str) -> Result<Targets, String> {
    // openraft's own log is off, because the master reports the same events more briefly.
    // The entries of the master's log are left out too, because they may hold file data.
    format!("openraft=off,gfs_log_entries=off,{text}")
        .parse()
        .map_err(|why| format!("{why}: try `debug` or `gfs_client=debug`"))
}

/// A command that is no server logs what `GFS_LOG` asks for, or else what `default` does.
pub fn start_for_client(default: &str) -> Result<()> {
    let wanted = std::env::var("GFS_LOG").ok().filter(|filter| !filter.is_empty());
    let filter = parse_filter(wanted.as_deref().unwrap_or(default));
    start(filter.map_err(|why| Usage(format!("GFS_LOG: {why}")))?, Format::Text);
    Ok(())
}

pub fn start(filter: Targets, format: Format) {
    let lines = || fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let lines = match format {
        Format::Text => lines().boxed(),
        Format::Json => lines().json().flatten_event(true).boxed(),
    };
    // A program that calls `main` may have set up its own log.
    let started = tracing_subscriber::registry().with(lines).with(Recorder).with(filter).try_init();
    started.or_debug("a log is set up already");
}

struct Recorder;

impl<S: Subscriber> Layer<S> for Recorder {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let level = *event.metadata().level();
        if level > Level::INFO {
            return;
        }
        let (mut name, mut message, mut details) = (String::new(), String::new(), String::new());
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "event" => name = format!("{value:?}").trim_matches('"').into(),
            "message" => message = format!("{value:?}"),
            other => details.push_str(&format!(" {other}={value:?}")),
        });
        let mut text = message + &details;
        text.truncate(text.floor_char_boundary(EVENT_BYTES_MAX));
        if !ROUTINE.contains(&name.as_str()) {
            let mut events = EVENTS.lock().unwrap_or_else(PoisonError::into_inner);
            events.truncate(EVENTS_MAX - 1);
            events.push_front(Event {
                time: SystemTime::now(),
                is_warning: level <= Level::WARN,
                name,
                text,
            });
        }
    }
}
