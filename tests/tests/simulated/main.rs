//! The shipped servers and client in the simulator: random seeds, and one script for each fault.

mod backup;
mod copy_on_write;
mod cuts;
mod damage;
mod disks;
mod doors;
mod failover;
mod find;
mod garbage;
mod health;
mod load;
mod master;
mod members;
mod permissions;
mod power;
mod quotas;
mod repair;
mod reports;
mod requests;
mod rig;
mod seeds;
mod sessions;
mod snapshots;
mod tiny;
mod tokens;
