//! Reading a file as it grows, and noticing each truncation.

use bytes::Bytes;

use super::{Layout, SEGMENT_BYTES};
use crate::{ErrorKind, File, Result};

const RECENT_BYTES: usize = 4 << 10;

/// What a [`Follower`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Followed {
    /// The next bytes.
    Bytes(Vec<Bytes>),
    /// The file was cut below the follower, which goes on from this offset.
    CutTo(u64),
}

/// Reads a file as it grows. It notices a truncation even if the file has grown again since. Its
/// futures can be dropped without losing anything.
#[derive(Debug)]
pub struct Follower {
    file: File,
    position: u64,
    /// A cut below this offset is taken for one to 0, since no chunk there is known.
    floor: u64,
    known: Layout,
    /// The bytes just before `position`.
    recent: Vec<u8>,
}

/// It is empty if they are not all there, or are damaged. Nobody has asked for them.
async fn bytes_before(file: &File, offset: u64) -> Result<Vec<u8>> {
    let length = offset.min(RECENT_BYTES as u64);
    match file.read_bytes_at(offset - length, length as usize).await.map(|parts| parts.concat()) {
        Ok(bytes) if bytes.len() as u64 != length => Ok(Vec::new()),
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(Vec::new()),
        outcome => outcome,
    }
}

impl Follower {
    pub(crate) async fn new(file: File, position: u64, floor: u64) -> Result<Self> {
        let known = file.layout(floor..u64::MAX).await?;
        Ok(Self { recent: bytes_before(&file, position).await?, file, position, floor, known })
    }

    /// What comes next, or `None` at the end of the file as [`File::size`] has it.
    pub async fn next(&mut self) -> Result<Option<Followed>> {
        loop {
            let length = SEGMENT_BYTES - self.position % SEGMENT_BYTES;
            let piece = self.file.read_before_damage(self.position, length).await?;
            let end = self.position + piece.length();
            if piece.truncations != self.known.truncations {
                if let Some(size) = self.look_for_cut().await? {
                    return Ok(Some(Followed::CutTo(size)));
                }
            } else if piece.parts.is_empty() {
                return Ok(None);
            } else if end <= self.known.size || self.learn_growth().await? {
                self.position = end;
                for part in &piece.parts {
                    self.recent.extend_from_slice(&part[part.len().saturating_sub(RECENT_BYTES)..]);
                }
                self.recent.drain(..self.recent.len().saturating_sub(RECENT_BYTES));
                return Ok(Some(Followed::Bytes(piece.parts)));
            }
        }
    }

    /// The first write to a chunk that a snapshot shares also replaces that chunk, and counts as a
    /// truncation. Only the bytes tell the two apart.
    async fn look_for_cut(&mut self) -> Result<Option<u64>> {
        let now = self.file.layout(self.floor..u64::MAX).await?;
        let kept = self.known.kept_in(&now);
        let is_cut = kept < self.position
            && (self.recent.is_empty()
                || bytes_before(&self.file, self.position).await? != self.recent);
        if is_cut {
            (self.recent, self.position) = (bytes_before(&self.file, kept).await?, kept);
        }
        self.known = now;
        Ok(is_cut.then_some(kept))
    }

    /// Adds the file's new chunks to what is known. Returns false if it was truncated meanwhile.
    async fn learn_growth(&mut self) -> Result<bool> {
        let gained = self.file.layout(self.known.size..u64::MAX).await?;
        let belongs = gained.truncations == self.known.truncations;
        if belongs {
            self.known.grow(gained);
        }
        Ok(belongs)
    }

    /// Refreshes the file until [`Self::next`] may have more, however long that takes.
    pub async fn wait(&self) -> Result<()> {
        let (position, truncations) = (self.position, self.known.truncations);
        let has_news = move |size, count| size > position || count != truncations;
        let waited = self.file.with_reader(move |session, reader| async move {
            reader.wait_until(&session, position, has_news).await
        });
        waited.await.map(drop)
    }
}
