//! Reports to all the masters, so that whichever leads next knows where chunks are.

mod link;
mod masters;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use gfs_host::Task;
use gfs_schema::Error;
use gfs_schema::cluster::DiskInfo;

use crate::disks::Disks;
use crate::process::Process;
use crate::shard::{Reporter, ShardHandle};
use link::Link;
use masters::Masters;

/// How often the names in the configuration are looked up again.
const LOOK_UP_INTERVAL: Duration = Duration::from_secs(10);

/// Keeps one [`Link`] going to each address of a master.
pub struct Heartbeats {
    process: Arc<Process>,
    shards: Rc<[ShardHandle]>,
    disks: Rc<Disks>,
    masters: Rc<Masters>,
}

impl Heartbeats {
    pub fn new(process: Arc<Process>, shards: Rc<[ShardHandle]>, disks: Rc<Disks>) -> Self {
        Self { process, shards, disks, masters: Rc::default() }
    }

    /// Whether any master hears from this server.
    pub fn is_heard(&self) -> bool {
        self.masters.is_any_reached() && self.process.access().has_keys()
    }

    pub fn last_reported_disks(&self) -> Vec<DiskInfo> {
        self.masters.last_reported_disks()
    }

    /// Runs until a fault that stops the whole process.
    pub async fn run(&self) -> Error {
        let (mut running, mut last_id) = (BTreeMap::<String, Task>::new(), 0);
        let fatal = Rc::new(Cell::new(None));
        loop {
            let named = gfs_wire::resolve(&self.process.config().masters).await;
            let mut wanted = self.masters.learned();
            wanted.extend(named);
            running.retain(|address, _| wanted.contains(address));
            for address in wanted {
                running.entry(address).or_insert_with_key(|address| {
                    last_id += 1;
                    let (link, fatal) = (self.link(last_id, address.clone()), fatal.clone());
                    let masters = self.masters.clone();
                    Task::spawn(async move {
                        fatal.set(Some(link.run().await));
                        masters.note_change();
                    })
                });
            }
            self.masters.wait_for_change(LOOK_UP_INTERVAL).await;
            if let Some(fatal) = fatal.take() {
                return fatal;
            }
        }
    }

    fn link(&self, id: Reporter, address: String) -> Link {
        let Self { process, shards, disks, masters } = self;
        Link::new(process.clone(), shards.clone(), disks.clone(), masters.clone(), id, address)
    }
}
