//! The store on simulated disks, and briefly on a real one.

mod damage;
mod disks;
mod faults;
mod model;
mod power_cuts;
mod real_host;
mod replicas;
mod rig;
