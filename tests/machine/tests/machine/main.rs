//! The simulated machines behave as harshly as they claim to, and no more.

mod disks;
mod network;
mod processes;
