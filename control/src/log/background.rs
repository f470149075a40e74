//! Long work on large files and tables, done so that requests and the log's syncs do not wait for it.

use std::io;
use std::rc::Rc;

use bytes::{Bytes, BytesMut};
use futures::channel::oneshot;
use gfs_host::Logged;
use gfs_host::fs::File;

/// A sync of the log may have to wait for all that is unsynced on its disk. This is also the size of a
/// huge page, which the kernel makes only of a write that fills it.
const STEP_BYTES: usize = 2 << 20;

pub struct Writer {
    file: Rc<dyn File>,
    written_bytes: u64,
    synced_bytes: u64,
}

impl Writer {
    pub fn new(file: Rc<dyn File>) -> Self {
        Self { file, written_bytes: 0, synced_bytes: 0 }
    }

    pub async fn write(&mut self, piece: Bytes) -> io::Result<()> {
        let length = piece.len() as u64;
        self.file.write_at(self.written_bytes, vec![piece]).await?;
        self.written_bytes += length;
        if self.written_bytes - self.synced_bytes >= STEP_BYTES as u64 {
            self.file.sync().await?;
            self.synced_bytes = self.written_bytes;
        }
        Ok(())
    }

    pub async fn all(mut self, pieces: impl Iterator<Item = Vec<u8>>) -> io::Result<Bytes> {
        let mut unwritten = BytesMut::new();
        for piece in pieces {
            unwritten.extend_from_slice(&piece);
            while unwritten.len() >= STEP_BYTES {
                self.write(unwritten.split_to(STEP_BYTES).freeze()).await?;
            }
        }
        self.write(unwritten.freeze()).await?;
        self.finish().await
    }

    pub async fn finish(self) -> io::Result<Bytes> {
        self.file.sync().await?;
        self.file.map().await
    }
}

pub async fn in_background<F: Future<Output: Send + 'static> + 'static>(
    work: impl FnOnce() -> F + Send + 'static,
) -> io::Result<F::Output> {
    let (done, outcome) = oneshot::channel();
    gfs_host::spawn_thread("gfs-checkpoint", None, || async {
        gfs_host::reply(done, work().await)
    })?;
    outcome.await.map_err(io::Error::other)
}

/// Frees a table's memory on another thread, or on this one if there can be no other.
pub fn discard(table: impl Send + 'static) {
    gfs_host::spawn_thread("gfs-discard", None, || async { drop(table) })
        .or_debug("a table was freed on the serving thread");
}
