//! A file that is written at any offset, overwritten, cut, extended and punched while others read it.

use std::cell::{Cell, RefCell};

use bytes::Bytes;
use gfs_client::{Client, ErrorKind, File};

use super::{DATA, Stage, read, read_whole};
use crate::sim::dice::{between, one_in, pattern, pick, scaled};
use crate::sim::model::Tick;
use crate::sim::model::sheet::{Author, Effect, Sheet};
use crate::sim::promise::{Promise, uphold};

/// Writes start within this many chunks.
const EXTENT_CHUNKS: u64 = 3;

pub struct Document {
    pub path: String,
    /// Whether it has several writers at once.
    pub shared: bool,
    sheet: RefCell<Sheet>,
    /// An append or a punch may still land, and its effect is known only while nothing else changes.
    frozen: Cell<bool>,
    /// So many more writes stay small and near the start, as those to a tiny file.
    small_writes: Cell<u64>,
}

impl Document {
    pub(super) fn new(index: u64, shared: bool) -> Self {
        let small_writes = Cell::new(if one_in(2) { scaled(2..=30) } else { 0 });
        Self {
            shared,
            small_writes,
            ..Self::holding(format!("{DATA}/document{index}"), Bytes::new())
        }
    }

    pub(super) fn holding(path: String, content: Bytes) -> Self {
        let (sheet, (frozen, small_writes)) = (Sheet::holding(content), Default::default());
        Self { path, shared: false, sheet: RefCell::new(sheet), frozen, small_writes }
    }

    fn draw_offset(&self, client: &Client) -> u64 {
        if self.small_writes.get() > 0 {
            return between(0..=client.tiny_bytes_max() as u64 / 2);
        }
        let chunk_bytes = client.cluster().chunk_size;
        let anywhere = between(0..=EXTENT_CHUNKS * chunk_bytes);
        anywhere - anywhere % pick(&[1, 1, 4096, chunk_bytes])
    }

    fn draw_length(&self, client: &Client) -> u64 {
        match self.small_writes.replace(self.small_writes.get().saturating_sub(1)) {
            0 => Stage::draw_length(1, client.cluster().chunk_size + 100),
            _ => scaled(1..=client.tiny_bytes_max() as u64 / 2),
        }
    }

    /// A snapshot that began at `began` must be what a reader could have seen since.
    pub(super) fn judge_snapshot(&self, stage: &Stage, copy: &str, content: &[u8], began: Tick) {
        uphold(
            copy,
            self.sheet.borrow_mut().saw_bytes(0, usize::MAX, content, began..stage.tick()),
        );
    }

    /// Opens the file and either reads it or changes it, once.
    pub(super) async fn visit(&self, stage: &Stage, client: &Client, session: u64) {
        let opened = stage.tick();
        let Some(file) = stage.excuse(client.open(&self.path).await) else { return };
        if one_in(2) || self.frozen.get() {
            self.read_part(stage, client, &file, opened).await;
        } else {
            self.change(stage, client, &file, Author { client: session, open_file: opened }).await;
        }
    }

    async fn change(&self, stage: &Stage, client: &Client, file: &File, author: Author) -> bool {
        match between(0..=9) {
            0 => self.resize(stage, file, author, self.draw_offset(client)).await,
            1 if !self.shared => self.append(stage, client, file, author).await,
            2 | 3 if !self.shared && client.cluster().level >= 2 => {
                self.punch_or_extend(stage, client, file, author).await
            }
            4 => self.rewrite(stage, client, file, author).await,
            _ => self.write(stage, client, file, author, &mut self.draw_offset(client)).await,
        }
    }

    /// Empties the file and writes it from its start, which lets the client stage it.
    async fn rewrite(&self, stage: &Stage, client: &Client, file: &File, author: Author) -> bool {
        let (mut is_sound, mut offset) = (self.resize(stage, file, author, 0).await, 0);
        for _ in 0..between(1..=3) {
            is_sound = is_sound && self.write(stage, client, file, author, &mut offset).await;
        }
        is_sound
    }

    pub(super) async fn edit(&self, stage: &Stage, client: &Client, session: u64) {
        while stage.next_turn().await {
            let opened = stage.tick();
            let Some(file) = stage.excuse(client.open(&self.path).await) else { continue };
            let author = Author { client: session, open_file: opened };
            while !self.frozen.get() {
                let sound = self.change(stage, client, &file, author).await;
                if sound && one_in(3) {
                    // A lone writer sees all of its own changes with no refresh.
                    let refreshed = if self.shared { opened } else { stage.tick() };
                    self.read_part(stage, client, &file, refreshed).await;
                }
                if !sound || one_in(8) || !stage.next_turn().await {
                    break;
                }
            }
        }
    }

    fn begin(&self, stage: &Stage, effect: Effect, author: Author) -> usize {
        let number = stage.tick();
        match &effect {
            Effect::Write { offset, data } => {
                tracing::debug!(path = self.path, number, offset, length = data.len(), "writing");
            }
            Effect::Resize(size) => tracing::debug!(path = self.path, number, size, "resizing"),
        }
        self.sheet.borrow_mut().begin(effect, author, number)
    }

    /// Queues a few writes from `next` on, and flushes them. Says whether that worked, as its siblings do.
    async fn write(
        &self,
        stage: &Stage,
        client: &Client,
        file: &File,
        author: Author,
        next: &mut u64,
    ) -> bool {
        let mut changes = Vec::new();
        let queue_and_flush = async {
            for _ in 0..scaled(1..=4) {
                let (offset, length) = (*next, self.draw_length(client));
                let data = Bytes::from(pattern(stage.tick(), length as usize));
                changes.push(self.begin(
                    stage,
                    Effect::Write { offset, data: data.clone() },
                    author,
                ));
                file.write_at(offset, &data).await?;
                *next = if one_in(3) { self.draw_offset(client) } else { offset + length };
            }
            file.flush().await
        };
        let outcome = queue_and_flush.await;
        tracing::debug!(path = self.path, ?outcome, "flushed");
        let (mut sheet, now) = (self.sheet.borrow_mut(), stage.tick());
        for change in changes {
            match outcome {
                Ok(()) => sheet.acknowledge(change, now),
                Err(_) => sheet.give_up(change, now),
            }
        }
        stage.excuse(outcome).inspect(|()| stage.acknowledged.notify_waiters()).is_some()
    }

    /// Notes the outcome of an atomic change, and says whether it is known.
    fn settle<T>(&self, stage: &Stage, change: usize, outcome: &gfs_client::Result<T>) -> bool {
        tracing::debug!(path = self.path, error = ?outcome.as_ref().err(), "settled");
        match outcome {
            Ok(_) => self.sheet.borrow_mut().acknowledge(change, stage.tick()),
            Err(error) if error.kind() == ErrorKind::UnknownOutcome => return false,
            Err(_) => self.sheet.borrow_mut().refuse(change),
        }
        true
    }

    async fn resize(&self, stage: &Stage, file: &File, author: Author, size: u64) -> bool {
        let change = self.begin(stage, Effect::Resize(size), author);
        let outcome = file.set_len(size).await;
        self.settle(stage, change, &outcome);
        stage.excuse(outcome).is_some()
    }

    async fn append(&self, stage: &Stage, client: &Client, file: &File, author: Author) -> bool {
        let Some(size) = self.sheet.borrow().exact_size() else { return true };
        let length = Stage::draw_length(1, client.record_bytes_max() as u64);
        let data = Bytes::from(pattern(stage.tick(), length as usize));
        let change = self.begin(stage, Effect::Write { offset: size, data: data.clone() }, author);
        self.frozen.set(true);
        let outcome = file.append(&data).await;
        self.frozen.set(!self.settle(stage, change, &outcome));
        let Some(offset) = stage.excuse(outcome) else { return false };
        if offset != size {
            let detail = format!("an append to {size} bytes landed at {offset}");
            Promise::OnlyRecords.broken(detail).raise(&self.path);
        }
        true
    }

    async fn punch_or_extend(
        &self,
        stage: &Stage,
        client: &Client,
        file: &File,
        author: Author,
    ) -> bool {
        let Some(size) = self.sheet.borrow().exact_size() else { return true };
        let (offset, length) = (self.draw_offset(client), self.draw_offset(client) + 1);
        let (end, punches) = (size.min(offset + length), offset < size && !one_in(4));
        let effect = match punches {
            true => Effect::Write { offset, data: vec![0; (end - offset) as usize].into() },
            false => Effect::Resize(size.max(offset)),
        };
        let change = self.begin(stage, effect, author);
        self.frozen.set(true);
        let outcome =
            if punches { file.punch_hole(offset..end).await } else { file.extend_to(offset).await };
        if outcome.is_ok() {
            self.sheet.borrow_mut().acknowledge(change, stage.tick());
            self.frozen.set(false);
        }
        stage.excuse(outcome).is_some()
    }

    pub(super) async fn browse(&self, stage: &Stage, client: &Client) {
        while stage.next_turn().await {
            let mut refreshed = stage.tick();
            let Some(file) = stage.excuse(client.open(&self.path).await) else { continue };
            while !one_in(6) && stage.next_turn().await {
                let now = stage.tick();
                if one_in(2)
                    && let Some(size) = stage.excuse(file.refresh().await)
                {
                    refreshed = now;
                    uphold(&self.path, self.sheet.borrow().saw_size(size, refreshed));
                }
                self.read_part(stage, client, &file, refreshed).await;
            }
        }
    }

    async fn read_part(&self, stage: &Stage, client: &Client, file: &File, refreshed: Tick) {
        let offset = self.draw_offset(client);
        let wanted = between(1..=2 * client.cluster().chunk_size) as usize;
        let Some(bytes) = stage.excuse(read(file, offset, wanted).await) else { return };
        tracing::debug!(path = self.path, refreshed, offset, wanted, got = bytes.len(), "read");
        let during = refreshed..stage.tick();
        uphold(&self.path, self.sheet.borrow_mut().saw_bytes(offset, wanted, &bytes, during));
    }

    /// On a healed cluster, where nothing is under way any more: the file must be what it may be,
    /// and from then on it must be exactly that.
    pub async fn audit(&self, stage: &Stage, client: &Client) -> gfs_client::Result<()> {
        let opened = stage.tick();
        let content = read_whole(client, &self.path).await?;
        let mut sheet = self.sheet.borrow_mut();
        uphold(&self.path, sheet.saw_bytes(0, usize::MAX, &content, opened..stage.tick()));
        *sheet = Sheet::holding(content.into());
        self.frozen.set(false);
        Ok(())
    }
}
