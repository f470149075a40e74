//! The shipped servers and client in the simulator: random seeds, and one script for each fault.

mod backup;
mod damage;
mod disks;
mod doors;
mod failover;
mod garbage;
mod master;
mod members;
mod power;
mod repair;
mod requests;
mod rig;
mod seeds;
