//! Unfriendly hosts, which the binary under test makes for itself before it starts.

use std::process::Command;

use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{
    CapabilitySet, CpuSet, capabilities, sched_getaffinity, sched_setaffinity, set_capabilities,
};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use serde::{Deserialize, Serialize};

const VARIABLE: &str = "GFS_TEST_CONFINEMENT";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Confinement {
    /// As under Docker's default profile.
    NoIoUring,
    /// It also takes away CAP_IPC_LOCK, with which root would be exempt.
    LockedMemoryBytes(u64),
    Descriptors(u64),
    /// Only the last of the allowed cores.
    OneCore,
}

impl Confinement {
    pub fn impose_on(self, command: &mut Command) {
        command.env(VARIABLE, serde_json::to_string(&self).unwrap());
    }

    pub fn apply_from_environment() {
        let Ok(json) = std::env::var(VARIABLE) else { return };
        let limit = |resource, value| {
            setrlimit(resource, Rlimit { current: Some(value), maximum: Some(value) }).unwrap();
        };
        match serde_json::from_str(&json).unwrap() {
            Self::NoIoUring => forbid_io_uring(),
            Self::LockedMemoryBytes(bytes) => {
                limit(Resource::Memlock, bytes);
                let mut sets = capabilities(None).unwrap();
                sets.effective.remove(CapabilitySet::IPC_LOCK);
                sets.permitted.remove(CapabilitySet::IPC_LOCK);
                set_capabilities(None, sets).unwrap();
            }
            Self::Descriptors(count) => limit(Resource::Nofile, count),
            Self::OneCore => {
                let (allowed, mut one) = (sched_getaffinity(None).unwrap(), CpuSet::new());
                one.set((0..CpuSet::MAX_CPU).rfind(|&core| allowed.is_set(core)).unwrap());
                sched_setaffinity(None, &one).unwrap();
            }
        }
    }
}

fn forbid_io_uring() {
    let calls = [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];
    let filter = SeccompFilter::new(
        calls.into_iter().map(|call| (call, Vec::new())).collect(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
        std::env::consts::ARCH.try_into().unwrap(),
    );
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}
