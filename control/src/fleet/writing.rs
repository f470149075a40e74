//! The chunks that are being written just now, counted for each server. No I/O.
//!
//! A server's link and disks are shared by these, so the count says where a new chunk is written fastest.

use std::collections::BTreeMap;
use std::time::Duration;

use gfs_schema::ChunkHandle;

#[derive(Default)]
pub struct Writing {
    /// The addresses of each chunk's servers, and until when it counts unless it is written again.
    chunks: BTreeMap<ChunkHandle, (Vec<String>, Duration)>,
    loads: BTreeMap<String, Load>,
}

#[derive(Clone, Copy, Default)]
pub struct Load {
    pub receiving: usize,
    /// How many of those chunks the server forwards to the next replica in the chain.
    pub sending: usize,
}

impl Writing {
    pub fn on(&self, server: &str) -> Load {
        self.loads.get(server).copied().unwrap_or_default()
    }

    /// `servers` are in the order of the chain.
    pub fn note(&mut self, handle: ChunkHandle, servers: Vec<String>, until: Duration) {
        self.end(handle);
        for (place, server) in (1..).zip(&servers) {
            let load = self.loads.entry(server.clone()).or_default();
            load.receiving += 1;
            load.sending += usize::from(place < servers.len());
        }
        self.chunks.insert(handle, (servers, until));
    }

    pub fn end(&mut self, handle: ChunkHandle) {
        let Some((servers, _)) = self.chunks.remove(&handle) else { return };
        for (place, server) in (1..).zip(&servers) {
            let load = self.loads.get_mut(server).expect("it was counted");
            load.receiving -= 1;
            load.sending -= usize::from(place < servers.len());
            if load.receiving == 0 {
                self.loads.remove(server);
            }
        }
    }

    pub fn expire(&mut self, clock: Duration) {
        let idle = self.chunks.iter().filter(|(_, (_, until))| *until <= clock);
        let idle: Vec<ChunkHandle> = idle.map(|(handle, _)| *handle).collect();
        idle.into_iter().for_each(|handle| self.end(handle));
    }
}
