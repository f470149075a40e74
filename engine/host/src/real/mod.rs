//! The hosts that ship.
