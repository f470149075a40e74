//! Config files, and values as people type them. Internal to gfs: no stability is promised.
//!
//! A [`File`] is a list of [`Setting`]s, whose values are text for [`parse_size`] and the like. A
//! setting comes from a flag, else from its variable, else from the file. Errors are messages for
//! the person who wrote the value.

mod file;
mod text;
mod values;

pub use file::{File, Setting};
pub use text::read_text;
pub use values::{parse_address, parse_duration, parse_interval, parse_size, parse_switch};

/// The name of the environment variable for a key.
pub fn variable_for(key: &str) -> String {
    match key {
        "masters" => "GFS_MASTER".into(),
        _ => format!("GFS_{}", key.to_ascii_uppercase()),
    }
}
