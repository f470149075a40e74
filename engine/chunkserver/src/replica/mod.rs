//! What every replica does, whether or not it is the primary. Nothing here knows of leases.

mod apply;
mod commits;
mod key;
mod push;
mod read;
pub mod scrub;
mod stage;
pub mod state;
mod volumes;

pub use apply::{Applier, Writes};
pub use commits::Commits;
pub use key::Key;
pub use push::{Origin, Pushes};
pub use read::Reader;
pub use stage::Stager;
pub use volumes::{OpenVolume, Volumes};
