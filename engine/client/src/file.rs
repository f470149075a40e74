//! The async handle to an open file.

use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use gfs_schema::{FileId, limits};

use crate::budget::{Budget, Charge};
use crate::mutate::{self, Data, Intake, Receipt, Reshape, WRITE_BYTES_MAX};
use crate::read::{Follower, Layout, Piece, Reader, Scan, Snapshot};
use crate::remote::{self, Remote};
use crate::resolve::LastLink;
use crate::session::Session;
use crate::{Client, Error, ErrorKind, Result};

/// `read_at` copies out of the client's buffers in steps of this size.
const COPY_BYTES_MAX: usize = 8 << 20;

/// An open file. It follows the file through renames and into the trash.
///
/// Writes and appends go through one pipeline, which clones share, and take effect in the order in
/// which they entered it. Reads see those, and all that was acknowledged to anyone before the file
/// was opened or [refreshed](Self::refresh).
///
/// If a mutation fails that nobody was waiting for, every later one fails with
/// [`ErrorKind::Aborted`], so that none lands after a gap. Open the file again to go on.
#[derive(Clone, Debug)]
pub struct File(Arc<Open>);

#[derive(Debug)]
struct Open {
    id: FileId,
    path: Bytes,
    /// Names this file's reader in the session.
    key: u64,
    remote: Remote,
    intake: Arc<Intake>,
    record_bytes_max: usize,
    client_budget: Budget,
    /// Keeps a file that is stuck from taking all of the client's budget.
    own_budget: Budget,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.intake.end();
        let key = self.key;
        self.remote.post(move |session| session.remove_reader(key));
    }
}

/// The offset of a record that is on its way. Dropping this does not call the record back.
#[derive(Debug)]
pub struct PendingAppend(oneshot::Receiver<Result<u64>>);

impl Future for PendingAppend {
    type Output = Result<u64>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<u64>> {
        let stopped = |_| Err(remote::stopped().leaving_doubt());
        self.0.poll_unpin(context).map(|outcome| outcome.unwrap_or_else(stopped))
    }
}

impl PendingAppend {
    /// Blocks this thread until the record is acknowledged.
    pub fn wait(self) -> Result<u64> {
        crate::blocking::block_on(self)
    }
}

impl File {
    pub(crate) async fn open(client: &Client, path: Bytes) -> Result<Self> {
        let fetch = |sent| Self::first_snapshot(client, sent);
        let error = match client.at_path(&path, LastLink::Follow, fetch).await {
            Ok(first) => {
                return Ok(Self::new(client, path, first.id(), first.is_tiny(), Some(first)));
            }
            Err(error) => error,
        };
        // A file that some may write and not read opens all the same. The master judges each use.
        if error.kind() == ErrorKind::PermissionDenied
            && let Ok(found) = client.stat(&path).await
            && found.is_file()
            && found.mode & 0o222 & !(found.mode >> 1) != 0
        {
            return Ok(Self::new(client, path, found.id, found.tiny, None));
        }
        Err(error)
    }

    fn first_snapshot(client: &Client, path: Bytes) -> BoxFuture<'static, Result<Snapshot>> {
        Box::pin(client.remote.query(|session| async move { Snapshot::open(&session, path).await }))
    }

    pub(crate) fn new(
        client: &Client,
        path: Bytes,
        id: FileId,
        tiny: bool,
        first: Option<Snapshot>,
    ) -> Self {
        let limits = mutate::Limits {
            tiny_bytes: if tiny { client.tiny_bytes_max() as u64 } else { 0 },
            staged_bytes: client.staged_bytes_max() as u64,
        };
        let (remote, record_bytes_max) = (client.remote.clone(), client.record_bytes_max());
        let intake = Arc::new(Intake::new(path.clone(), record_bytes_max as u64));
        let key = remote.new_key();
        let (queue, keep_alive) = (intake.clone(), remote.clone());
        remote.post(move |session| {
            session.add_reader(key, Reader::new(id, first));
            let session = session.clone();
            gfs_host::spawn(async move {
                mutate::run(session, id, limits, queue).await;
                drop(keep_alive);
            });
        });
        let client_budget = client.write_budget.clone();
        let own_budget = Budget::new(client_budget.total_bytes() / 2);
        let open =
            Open { id, path, key, remote, intake, record_bytes_max, client_budget, own_budget };
        Self(Arc::new(open))
    }

    /// The id, which stays the same through renames.
    pub fn id(&self) -> FileId {
        self.0.id
    }

    /// The path by which it was opened.
    pub fn path(&self) -> &[u8] {
        &self.0.path
    }

    /// The size as of opening, the last refresh or this file's own last mutation, or later.
    pub async fn size(&self) -> Result<u64> {
        self.fetch_size(false).await
    }

    /// Catches up with all that others have had acknowledged, and returns the size.
    pub async fn refresh(&self) -> Result<u64> {
        self.fetch_size(true).await
    }

    fn fetch_size(&self, refreshes: bool) -> BoxFuture<'_, Result<u64>> {
        Box::pin(self.with_reader(move |session, reader| async move {
            if refreshes { reader.refresh(&session).await } else { reader.size(&session).await }
        }))
    }

    /// Refreshes until the size is no longer `size`, however long that takes, and returns it.
    pub async fn wait_for_resize(&self, size: u64) -> Result<u64> {
        self.with_reader(move |session, reader| async move {
            reader.wait_until(&session, size, |now, _| now != size).await
        })
        .await
    }

    /// Fills `buffer` from `offset` and returns the count, which is short only at the file's end.
    pub async fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            let wanted = (buffer.len() - filled).min(COPY_BYTES_MAX);
            let goal = filled + wanted;
            for part in self.read_bytes_at(offset.saturating_add(filled as u64), wanted).await? {
                buffer[filled..filled + part.len()].copy_from_slice(&part);
                filled += part.len();
            }
            if filled < goal {
                break;
            }
        }
        Ok(filled)
    }

    /// Reads `length` bytes, or fewer at the file's end, with no copy: the parts, none of them
    /// empty, are the buffers that the network filled.
    pub async fn read_bytes_at(&self, offset: u64, length: usize) -> Result<Vec<Bytes>> {
        Ok(self.read_piece(offset, length as u64).await?.parts)
    }

    /// Starts to read `range`, as far as that lies within [`Self::size`]. Unlike a loop of reads, a
    /// scan fails if the file is truncated or overwritten under it.
    pub async fn scan(&self, range: Range<u64>) -> Result<Scan> {
        Scan::new(self.clone(), range).await
    }

    /// Starts to read from `offset` on, as the file grows.
    pub async fn follow(&self, offset: u64) -> Result<Follower> {
        Follower::new(self.clone(), offset, 0).await
    }

    fn read_piece(&self, offset: u64, length: u64) -> BoxFuture<'_, Result<Piece>> {
        let range = offset..offset.saturating_add(length);
        Box::pin(
            self.with_reader(|session, reader| async move { reader.read(&session, range).await }),
        )
    }

    /// Reads fewer bytes if a bad block lies further on, since those before it are still owed.
    pub(crate) async fn read_before_damage(&self, offset: u64, mut length: u64) -> Result<Piece> {
        loop {
            match self.read_piece(offset, length).await {
                Err(error) if error.kind() == ErrorKind::Corrupt && length > 1 => {}
                piece => return piece,
            }
            length = if length > limits::BLOCK_BYTES { length / 2 } else { (length / 16).max(1) };
        }
    }

    pub(crate) fn layout(&self, range: Range<u64>) -> BoxFuture<'_, Result<Layout>> {
        Box::pin(
            self.with_reader(|session, reader| async move { reader.layout(&session, range).await }),
        )
    }

    /// Queues a write, waiting only for room. [`Self::flush`] tells whether it worked.
    ///
    /// A write is not atomic: after a failure, or to a reader meanwhile, part of it may show.
    pub async fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.check_end(offset, data.len())?;
        for (index, part) in data.chunks(WRITE_BYTES_MAX).enumerate() {
            let charge = self.charge(part.len()).await?;
            let offset = offset + (index * WRITE_BYTES_MAX) as u64;
            self.0.intake.write(offset, Data::copy(part), charge)?;
        }
        Ok(())
    }

    /// As [`Self::write_at`], with no copy of 32 KiB or more.
    pub async fn write_bytes_at(&self, mut offset: u64, mut data: Bytes) -> Result<()> {
        self.check_end(offset, data.len())?;
        while !data.is_empty() {
            let part = data.split_to(data.len().min(WRITE_BYTES_MAX));
            let (length, charge) = (part.len(), self.charge(part.len()).await?);
            self.0.intake.write(offset, Data::share(&part), charge)?;
            offset += length as u64;
        }
        Ok(())
    }

    /// Appends one record, atomically and exactly once, and returns its offset when it is durable.
    /// A record has from 1 to [`Client::record_bytes_max`] bytes.
    pub async fn append(&self, record: &[u8]) -> Result<u64> {
        self.queue_record(record, Receipt::Awaited).await?.await
    }

    /// Queues a record, waiting only for room. Records land in the order of these calls, and small
    /// ones travel together.
    pub async fn start_append(&self, record: &[u8]) -> Result<PendingAppend> {
        self.queue_record(record, Receipt::Deferred).await
    }

    /// Cuts the file, or extends it with zeros, after all that is queued.
    pub async fn set_len(&self, size: u64) -> Result<()> {
        self.check_end(size, 0)?;
        self.reshape(Reshape::Truncate(size)).await.map(drop)
    }

    /// As [`Self::set_len`], but a file that is longer keeps its size, whoever has made it so. It needs
    /// feature level 2.
    pub async fn extend_to(&self, size: u64) -> Result<()> {
        self.check_end(size, 0)?;
        self.reshape(Reshape::Extend(size)).await.map(drop)
    }

    pub(crate) async fn reshape(&self, how: Reshape) -> Result<u64> {
        PendingAppend(self.0.intake.reshape(how)?).await
    }

    /// Waits until all that is queued is durable on every replica.
    pub async fn flush(&self) -> Result<()> {
        self.0.intake.flush().await
    }

    /// Waits until the file's quotas have room reserved for all that is queued. Within a chunk that is
    /// being written, that takes no time.
    #[doc(hidden)]
    pub async fn await_room(&self) -> Result<()> {
        self.0.intake.await_room().await
    }

    /// Whether the room that is reserved holds the queued records with a margin. Other producers use
    /// the same room, so near its end only [`Self::flush`] tells whose records have fitted.
    #[doc(hidden)]
    pub fn has_room_to_spare(&self) -> bool {
        self.0.intake.has_room_to_spare()
    }

    /// The same as [`Self::flush`]: nothing is ever acknowledged before it is durable.
    pub async fn sync(&self) -> Result<()> {
        self.flush().await
    }

    /// Flushes, and gives back the leases. A file that is just dropped does the same in the
    /// background, where a failure goes unseen and the end of the process cuts it short.
    pub async fn close(self) -> Result<()> {
        self.0.intake.release();
        self.flush().await
    }

    /// Drops the mutations that have not been sent, and refuses more.
    pub(crate) fn abort(&self) {
        self.0.intake.abort();
    }

    /// Grows with every mutation that is queued.
    pub(crate) fn mutation_count(&self) -> u64 {
        self.0.intake.mutation_count()
    }

    pub(crate) fn check_record(&self, length: usize) -> Result<()> {
        let limit = self.0.record_bytes_max;
        if length == 0 {
            return Err(self.error(ErrorKind::InvalidInput, "a record cannot be empty"));
        }
        if length > limit {
            let cause = format!("a record of {length} bytes is over the limit of {limit}");
            return Err(self.error(ErrorKind::TooLarge, cause));
        }
        Ok(())
    }

    async fn queue_record(&self, record: &[u8], receipt: Receipt) -> Result<PendingAppend> {
        self.check_record(record.len())?;
        let charge = self.charge(record.len()).await?;
        self.0.intake.append(Data::copy(record), receipt, charge).map(PendingAppend)
    }

    async fn charge(&self, length: usize) -> Result<[Charge; 2]> {
        let Open { remote, own_budget, client_budget, .. } = &*self.0;
        let bytes = Data::footprint_bytes(length);
        Ok([
            own_budget.charge_via(remote, bytes).await?,
            client_budget.charge_via(remote, bytes).await?,
        ])
    }

    /// A number that changes whenever the file's bytes do, as of the same moment as [`Self::size`]. A file
    /// that is being written has none.
    #[doc(hidden)]
    pub async fn content_mark(&self) -> Result<Option<u64>> {
        Ok(self.layout(0..u64::MAX).await?.mark())
    }

    /// Runs `work` once this file's own mutations are settled and the reader knows of them.
    pub(crate) async fn with_reader<T: Send + 'static, F: Future<Output = Result<T>> + 'static>(
        &self,
        work: impl FnOnce(Rc<Session>, Rc<Reader>) -> F + Send + 'static,
    ) -> Result<T> {
        let (key, mutations) = (self.0.key, self.0.intake.settle().await);
        let query = self.0.remote.query(move |session| {
            let reader = session.reader(key);
            reader.notice_mutations(mutations);
            work(session, reader)
        });
        query.await.map_err(|error| error.at(self.path()))
    }

    fn check_end(&self, offset: u64, length: usize) -> Result<()> {
        if offset.saturating_add(length as u64) > limits::FILE_BYTES_MAX {
            let cause = format!("a file has at most {} bytes", limits::FILE_BYTES_MAX);
            return Err(self.error(ErrorKind::TooLarge, cause));
        }
        Ok(())
    }

    pub(crate) fn error(&self, kind: ErrorKind, cause: impl std::fmt::Display) -> Error {
        Error::new(kind, cause).at(self.path())
    }
}
