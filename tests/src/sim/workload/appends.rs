//! A file that many producers append to while others read it, follow it or empty it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use gfs_client::{Client, ErrorKind, File, PendingAppend};

use super::{DATA, Stage, read, read_whole};
use crate::sim::dice::{between, millis, one_in, pick, scaled};
use crate::sim::model::Tick;
use crate::sim::model::ledger::{Ledger, RECORD_BYTES_MIN};
use crate::sim::promise::uphold;

/// Beyond this many chunks' worth, records are tiny, which keeps a run quick.
const CHUNKS_OF_LARGE_RECORDS: u64 = 5;

pub struct Log {
    pub path: String,
    /// Whether it is emptied now and then.
    pub rotates: bool,
    ledger: RefCell<Ledger>,
    issued_bytes: Cell<u64>,
}

/// One open file, whose records must land in order.
struct Producer {
    file: File,
    id: u64,
    last: Option<usize>,
}

impl Log {
    pub(super) fn new(index: u64, rotates: bool) -> Self {
        let (ledger, issued_bytes) = Default::default();
        Self { path: format!("{DATA}/log{index}"), rotates, ledger, issued_bytes }
    }

    pub(super) async fn produce(&self, stage: &Stage, client: &Client) {
        let depth = pick(&[1, 1, 4, 40]);
        'open: while stage.next_turn().await {
            let Some(file) = stage.excuse(client.open(&self.path).await) else { continue };
            let mut producer = Producer { file, id: stage.tick(), last: None };
            loop {
                let sound = match depth {
                    1 => self.append_singly(stage, client, &mut producer).await,
                    _ => self.append_pipelined(stage, client, &mut producer, depth).await,
                };
                if !sound {
                    continue 'open;
                }
                if one_in(8) || !stage.next_turn().await {
                    break;
                }
            }
            if one_in(2) {
                stage.excuse(producer.file.close().await);
            }
        }
    }

    fn issue(&self, client: &Client, producer: &mut Producer) -> (usize, Vec<u8>) {
        let room = self.issued_bytes.get() < CHUNKS_OF_LARGE_RECORDS * client.cluster().chunk_size;
        let most = if room && one_in(2) { client.record_bytes_max() as u64 } else { 100 };
        let length = Stage::draw_length(RECORD_BYTES_MIN as u64, most);
        self.issued_bytes.set(self.issued_bytes.get() + length);
        let issued = self.ledger.borrow_mut().issue(producer.id, producer.last, length as usize);
        tracing::debug!(path = self.path, record = issued.0, length, "appending");
        producer.last = Some(issued.0);
        issued
    }

    /// Notes an outcome, and says whether it was a success.
    fn settle(&self, stage: &Stage, record: usize, outcome: gfs_client::Result<u64>) -> bool {
        tracing::debug!(path = self.path, record, ?outcome, "appended");
        let mut ledger = self.ledger.borrow_mut();
        match &outcome {
            Ok(offset) => {
                uphold(&self.path, ledger.acknowledge(record, *offset, stage.tick()));
                stage.acknowledged.notify_waiters();
            }
            Err(error) if error.kind() == ErrorKind::UnknownOutcome => {}
            Err(_) => uphold(&self.path, ledger.refuse(record)),
        }
        stage.excuse(outcome).is_some()
    }

    /// Says whether to go on with this open file.
    async fn append_singly(&self, stage: &Stage, client: &Client, producer: &mut Producer) -> bool {
        for _ in 0..scaled(1..=8) {
            let (record, bytes) = self.issue(client, producer);
            if !self.settle(stage, record, producer.file.append(&bytes).await) {
                // The caller has seen the failure, so a gap is its own choice.
                producer.last = None;
                return one_in(2);
            }
        }
        true
    }

    async fn append_pipelined(
        &self,
        stage: &Stage,
        client: &Client,
        producer: &mut Producer,
        depth: usize,
    ) -> bool {
        let mut pending = VecDeque::<(usize, PendingAppend)>::new();
        let mut sound = true;
        for _ in 0..scaled(2..=depth as u64 + 8) {
            let (record, bytes) = self.issue(client, producer);
            match producer.file.start_append(&bytes).await {
                Ok(receipt) => pending.push_back((record, receipt)),
                Err(error) => sound = self.settle(stage, record, Err(error)),
            }
            if pending.len() >= depth
                && let Some((record, receipt)) = pending.pop_front()
            {
                sound &= self.settle(stage, record, receipt.await);
            }
            if one_in(3) {
                gfs_host::sleep(millis(0..=10)).await;
            }
        }
        for (record, receipt) in pending {
            sound &= self.settle(stage, record, receipt.await);
        }
        sound
    }

    fn size_min(&self) -> u64 {
        self.ledger.borrow().size_min()
    }

    /// Reads here and there, through a file that it refreshes only now and then.
    pub(super) async fn browse(&self, stage: &Stage, client: &Client) {
        while stage.next_turn().await {
            let mut size_min = self.size_min();
            let Some(file) = stage.excuse(client.open(&self.path).await) else { continue };
            while !one_in(6) && stage.next_turn().await {
                let latest = self.size_min();
                let size = match between(0..=2) {
                    0 => file.size().await.map(|size| (size, size_min)),
                    1 => client.stat(&self.path).await.map(|found| (found.size, latest)),
                    _ => file
                        .refresh()
                        .await
                        .map(|size| (size, latest))
                        .inspect(|_| size_min = latest),
                };
                let Some((size, due)) = stage.excuse(size) else { continue };
                uphold(&self.path, self.ledger.borrow_mut().saw_size(size, due));
                let offset = size.saturating_sub(scaled(1..=size + 1));
                let wanted = scaled(1..=2 * client.cluster().chunk_size) as usize;
                self.read_part(stage, &file, offset, wanted, size_min).await;
            }
        }
    }

    async fn read_part(
        &self,
        stage: &Stage,
        file: &File,
        offset: u64,
        wanted: usize,
        size_min: u64,
    ) -> u64 {
        let Some(bytes) = stage.excuse(read(file, offset, wanted).await) else { return 0 };
        tracing::debug!(path = self.path, offset, wanted, got = bytes.len(), "read");
        uphold(&self.path, self.ledger.borrow_mut().saw_bytes(offset, wanted, &bytes, size_min));
        bytes.len() as u64
    }

    /// Reads each byte as soon as it shows, as `tail -f` does.
    pub(super) async fn follow(&self, stage: &Stage, client: &Client) {
        let mut position = 0;
        while stage.next_turn().await {
            let Some(file) = stage.excuse(client.open(&self.path).await) else { continue };
            while stage.playing.get() {
                let grown = gfs_host::timeout(millis(500..=2000), file.wait_for_resize(position));
                let Ok(size) = grown.await else { continue };
                let Some(size) = stage.excuse(size) else { break };
                uphold(&self.path, self.ledger.borrow_mut().saw_size(size, position));
                match self.read_part(stage, &file, position, (size - position) as usize, size).await
                {
                    0 => break,
                    count => position += count,
                }
            }
        }
    }

    /// Reads through any master. That may lag, but shows only what is committed.
    pub(super) async fn browse_shadow(&self, stage: &Stage, config: &gfs_client::Config) {
        let Ok(client) = Client::connect_on_host(config.clone().with_shadow(true)).await else {
            return;
        };
        while stage.next_turn().await {
            match read_whole(&client, &self.path).await {
                Ok(bytes) => {
                    tracing::debug!(event = "shadow_read", path = self.path, got = bytes.len());
                    let verdict = self.ledger.borrow_mut().saw_bytes(0, usize::MAX, &bytes, 0);
                    uphold(&self.path, verdict);
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => stage.excuse_error(&error),
            }
        }
    }

    /// A snapshot that began at `began` must be the start of the file, up to the end of a record,
    /// with all that was acknowledged before.
    pub(super) fn judge_snapshot(&self, copy: &str, content: &[u8], began: Tick) {
        let mut ledger = self.ledger.borrow_mut();
        uphold(copy, ledger.saw_all(content, began));
        uphold(copy, ledger.saw_bytes(0, usize::MAX, content, 0));
    }

    /// Reads the file and empties it under its producers, whose retries must still land once.
    pub(super) async fn rotate(&self, stage: &Stage, client: &Client) {
        while stage.next_turn().await && !self.ledger.borrow().is_emptying() {
            let opened = stage.tick();
            let Some(content) = stage.excuse(read_whole(client, &self.path).await) else {
                continue;
            };
            uphold(&self.path, self.ledger.borrow_mut().saw_all(&content, opened));
            let Some(file) = stage.excuse(client.open(&self.path).await) else { continue };
            self.ledger.borrow_mut().begin_emptying();
            let outcome = file.set_len(0).await;
            tracing::debug!(path = self.path, ?outcome, "emptied");
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::UnknownOutcome) {
                self.ledger.borrow_mut().end_emptying(outcome.is_ok());
            }
            stage.excuse(outcome);
        }
    }

    /// On a healed cluster: appends must work, and the file must be all that anyone was told.
    pub async fn audit(&self, stage: &Stage, client: &Client) -> gfs_client::Result<()> {
        if self.ledger.borrow().is_emptying() {
            // The order that was left in doubt has landed by now, if it ever will.
            client.create(&self.path).await?;
            self.ledger.borrow_mut().end_emptying(true);
        }
        let mut producer =
            Producer { file: client.open(&self.path).await?, id: stage.tick(), last: None };
        let (record, bytes) = self.issue(client, &mut producer);
        self.settle(stage, record, Ok(producer.file.append(&bytes).await?));
        producer.file.close().await?;
        let opened = stage.tick();
        let content = read_whole(client, &self.path).await?;
        uphold(&self.path, self.ledger.borrow_mut().audit(&content, opened));
        Ok(())
    }
}
