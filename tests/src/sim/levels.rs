//! Checks that the masters store and send nothing of level 2 before the level is raised.
//!
//! It goes by the bytes of each log entry and by the first release's fields in `schema/released.txt`,
//! and not by the levels that the code states. What a follower stores is what it was sent.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::LazyLock;

use capnp::schema_capnp::node;
use capnp::{Result, dynamic_struct, dynamic_value, text};
use gfs_schema::raft_capnp::entry;

use super::promise::Promise;

/// As `file:Type.field`.
static FIRST_RELEASE: LazyLock<BTreeSet<&str>> = LazyLock::new(|| {
    let lines = include_str!("../../../schema/released.txt").lines();
    lines
        .take_while(|line| *line != "# Level 2")
        .filter_map(|line| line.split(' ').next())
        .collect()
});
const RAISE: &str = "stored/log.capnp:Action.raiseLevel";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    AtLevel1,
    RaiseOrdered,
    /// The raise is in a log, or nobody watches.
    Raised,
}

thread_local! {
    /// A run has an OS thread to itself.
    static PHASE: Cell<Phase> = const { Cell::new(Phase::Raised) };
}

/// Turns the check on, for a run whose cluster starts at level 1.
pub fn watch() {
    PHASE.set(Phase::AtLevel1);
}

pub fn note_order_to_raise() {
    if PHASE.get() == Phase::AtLevel1 {
        PHASE.set(Phase::RaiseOrdered);
    }
}

/// Ends the run if a master is about to store this entry too early.
pub fn check_entry(bytes: &[u8]) {
    if PHASE.get() == Phase::Raised {
        return;
    }
    match later_fields(bytes).as_slice() {
        [] => {}
        [only] if only == RAISE && PHASE.get() == Phase::RaiseOrdered => PHASE.set(Phase::Raised),
        fields => Promise::Levels.broken(fields.join(", ")).raise("a log entry at level 1"),
    }
}

/// The fields that an encoded log entry uses, and that the first release would drop or refuse.
pub fn later_fields(mut bytes: &[u8]) -> Vec<String> {
    let mut found = Vec::new();
    let message = capnp::serialize::read_message_from_flat_slice(&mut bytes, Default::default());
    let searched =
        message.and_then(|it| search(it.get_root::<entry::Reader<'_>>()?.into(), &mut found));
    searched.expect("the master encodes whole entries");
    found
}

fn search(value: dynamic_value::Reader<'_>, found: &mut Vec<String>) -> Result<()> {
    match value {
        dynamic_value::Reader::Struct(it) => search_struct(it, found),
        dynamic_value::Reader::Enum(it) => {
            let value = it.get_enumerant()?.expect("the master stores only values that it knows");
            let name =
                qualified(value.get_containing_enum().get_proto(), value.get_proto().get_name()?)?;
            found.extend(Some(name).filter(|name| !FIRST_RELEASE.contains(name.as_str())));
            Ok(())
        }
        dynamic_value::Reader::List(items) => {
            items.iter().try_for_each(|item| search(item?, found))
        }
        _ => Ok(()),
    }
}

fn search_struct(it: dynamic_struct::Reader<'_>, found: &mut Vec<String>) -> Result<()> {
    let (schema, mut used) = (it.get_schema(), Vec::from_iter(it.which()?));
    for field in schema.get_non_union_fields()? {
        if it.has(field)? && !is_empty(&it.get(field)?) {
            used.push(field);
        }
    }
    for field in used {
        let name = qualified(schema.get_proto(), field.get_proto().get_name()?)?;
        match FIRST_RELEASE.contains(name.as_str()) {
            true => search(it.get(field)?, found)?,
            false => found.push(name),
        }
    }
    Ok(())
}

fn qualified(owner: node::Reader<'_>, name: text::Reader<'_>) -> Result<String> {
    Ok(format!("{}.{}", owner.get_display_name()?.to_str()?, name.to_str()?))
}

/// Whether a master that dropped the field would lose nothing.
fn is_empty(value: &dynamic_value::Reader<'_>) -> bool {
    use dynamic_value::Reader::*;
    match value {
        Text(text) => text.is_empty(),
        Data(bytes) => bytes.is_empty(),
        List(items) => items.is_empty(),
        _ => matches!(value, Bool(false) | UInt8(0) | UInt16(0) | UInt32(0) | UInt64(0) | Int64(0)),
    }
}
