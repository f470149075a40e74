//! The shipped servers and client in the simulator: random seeds, and one script for each fault.

mod damage;
mod disks;
mod doors;
mod garbage;
mod master;
mod power;
mod repair;
mod reports;
mod requests;
mod rig;
mod seeds;
