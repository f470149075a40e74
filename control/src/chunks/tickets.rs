//! Tickets for staged chunks: a client stores a chunk first, and has it attached to a file afterwards.
//!
//! A ticket lives only in its leader's memory, like a chunk that the leader itself is making. While it
//! lives, its replicas are not collected and it can be attached. Once it has gone it never comes back, and
//! no later leader's log takes this leader's commands, so its replicas are orphans unless the log has them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use gfs_host::Instant;
use gfs_host::locks::{Held, Locks};
use gfs_schema::common::{Chunk, Voucher};
use gfs_schema::limits::{TICKETS_MAX, staged_bytes_max};
use gfs_schema::master::{Location, Staged};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, CredentialId, DiskId, Result, Serial, Version};

use super::creation::place_more;
use crate::jobs::{Job, Progress};
use crate::office::{KnownDisks, Office};

/// What one caller's tickets may let it store on any disk: at most this much, and at most this part of
/// the space that the disk has free.
const HELD_BYTES_MAX: u64 = 1 << 30;
const FREE_SPACE_DIVISOR: u64 = 16;
/// The tickets of all callers.
const OUTSTANDING_MAX: usize = 1 << 18;

/// A credential, and the user that it acts for.
pub type Holder = (CredentialId, Option<u32>);

struct Ticket {
    holder: Holder,
    goal: u8,
    disks: Vec<DiskId>,
    issued: Instant,
    /// On the master's clock.
    expires: Duration,
}

#[derive(Default)]
struct Table {
    by_handle: BTreeMap<ChunkHandle, Ticket>,
    counts: BTreeMap<Holder, u64>,
}

pub struct Tickets {
    office: Rc<Office>,
    disks: Rc<KnownDisks>,
    table: RefCell<Table>,
    attaching: Locks<ChunkHandle>,
}

/// Its holder alone may attach a ticket's chunk, and the ticket does not expire meanwhile.
pub struct TicketGuard<'a> {
    tickets: &'a Tickets,
    held: Held<'a, ChunkHandle>,
    is_accepted: bool,
}

impl TicketGuard<'_> {
    /// Ends the ticket, if it was the caller's own.
    pub fn spend(self) {
        if self.is_accepted {
            self.tickets.end(self.held.key());
        }
    }
}

impl Tickets {
    pub(super) fn new(office: Rc<Office>, disks: Rc<KnownDisks>) -> Rc<Self> {
        Rc::new(Self { office, disks, table: RefCell::default(), attaching: Locks::default() })
    }

    pub fn lifetime(&self) -> Duration {
        self.office.timers().lease.min(self.office.timers().token_lifetime)
    }

    pub(super) fn is_outstanding(&self, handle: ChunkHandle) -> bool {
        self.table.borrow().by_handle.contains_key(&handle)
    }

    /// Gives up to `count` tickets, without their tokens. It fails only if it can give none.
    pub async fn issue(&self, holder: Holder, goal: u8, count: u32) -> Result<Vec<Location>> {
        let mut issued = Vec::new();
        while issued.len() < count.min(TICKETS_MAX) as usize {
            match self.issue_one(holder, goal).await {
                Ok(Some(ticket)) => issued.push(ticket),
                Err(error) if issued.is_empty() => return Err(error),
                Ok(None) | Err(_) => break,
            }
        }
        let is_logged = |disk| self.office.state().disk(disk).is_some();
        if !issued.iter().flat_map(|it| &it.replicas).all(|it| is_logged(it.disk)) {
            // The next leader must know to wait for every disk that may hold a replica.
            Box::pin(self.disks.record()).await?;
        }
        Ok(issued)
    }

    async fn issue_one(&self, holder: Holder, goal: u8) -> Result<Option<Location>> {
        let (fleet, span) =
            (self.office.fleet(), staged_bytes_max(self.office.log().chunk_bytes()));
        let number = self.office.fresh_number().await?;
        let mut disks = place_more(fleet, &[], &[], &[], goal, span)?;
        fleet.servers().line_up(&mut disks);
        let free_bytes = disks.iter().map(|&it| fleet.servers()[it].info().available_bytes).min();
        let held_bytes_max = HELD_BYTES_MAX.min(free_bytes.unwrap_or(0) / FREE_SPACE_DIVISOR);

        let Table { by_handle, counts } = &mut *self.table.borrow_mut();
        let held = counts.get(&holder).copied().unwrap_or(0) + 1;
        if held * span > held_bytes_max || by_handle.len() >= OUTSTANDING_MAX {
            tracing::debug!(event = "ticket_withheld");
            return Ok(None);
        }
        let (handle, replicas) = (ChunkHandle(number), fleet.replicas(disks.iter().copied()));
        let (issued, expires) = (gfs_host::now(), self.office.clock() + self.lifetime());
        counts.insert(holder, held);
        by_handle.insert(handle, Ticket { holder, goal, disks, issued, expires });
        let chunk = Chunk { handle, version: Version(number), ..Chunk::default() };
        Ok(Some(Location { chunk, span, replicas, ..Location::default() }))
    }

    /// Leaves in `chunk` only what the log can trust: the ticket's goal if that is `holder`'s, and the
    /// disks whose vouchers are `genuine`.
    pub async fn check(
        &self,
        holder: Holder,
        chunk: &mut Staged,
        genuine: impl Fn(&Voucher, &Staged) -> bool,
    ) -> TicketGuard<'_> {
        let held = self.attaching.exclusive(chunk.handle).await;
        let (table, shown) = (self.table.borrow(), std::mem::take(&mut chunk.vouchers));
        let ticket = table.by_handle.get(&chunk.handle).filter(|it| it.holder == holder);
        chunk.goal = ticket.map_or(0, |it| it.goal);
        for (disk, ticket) in
            ticket.iter().flat_map(|it| it.disks.iter().map(move |disk| (*disk, it)))
        {
            if shown.iter().find(|it| it.disk == disk).is_some_and(|it| genuine(it, chunk)) {
                chunk.vouchers.push(Voucher { disk, ..Voucher::default() });
                self.note_replica(disk, chunk, ticket.issued);
            }
        }
        TicketGuard { tickets: self, held, is_accepted: ticket.is_some() }
    }

    /// Lets readers find the replica before it is reported. A server that has restarted since the ticket
    /// was issued may have lost it, so its report is waited for.
    fn note_replica(&self, disk: DiskId, chunk: &Staged, issued: Instant) {
        let fleet = self.office.fleet();
        if fleet.servers().disk(disk).is_some_and(|it| it.registered_at() < issued) {
            let (version, serial) =
                (Version(chunk.handle.0), Serial::of_staged(chunk.length, chunk.checksum));
            fleet.note_replica(
                disk,
                chunk.handle,
                &ReplicaState { version, serial, ..Default::default() },
            );
        } else {
            self.office.reviews().pause(chunk.handle, fleet.clock() + fleet.timers().report_lag());
        }
    }

    fn end(&self, handle: ChunkHandle) {
        let Table { by_handle, counts } = &mut *self.table.borrow_mut();
        let Some(Ticket { holder, .. }) = by_handle.remove(&handle) else { return };
        match counts[&holder] {
            1 => counts.remove(&holder),
            held => counts.insert(holder, held - 1),
        };
        self.office.reviews().add([handle]);
    }

    /// Handles are issued in order, so the oldest tickets come first.
    fn expired(&self) -> Vec<ChunkHandle> {
        let table = self.table.borrow();
        let expired =
            table.by_handle.iter().take_while(|(_, it)| it.expires <= self.office.clock());
        expired.map(|(handle, _)| *handle).filter(|it| !self.attaching.is_taken(*it)).collect()
    }
}

pub struct ExpireTickets(pub Rc<Tickets>);

impl Job for ExpireTickets {
    const NAME: &str = "expire-tickets";
    const UNIT: &str = "tickets";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        for handle in self.0.expired() {
            tracing::debug!(event = "ticket_expired", %handle);
            self.0.end(handle);
            progress.add_done(1);
        }
        progress.set_waiting(self.0.table.borrow().by_handle.len());
        Ok(())
    }

    async fn pause(&self) {
        gfs_host::sleep(self.0.office.timers().heartbeat).await;
    }
}
