//! Notices when the files that a volume needs for its next start are taken away while it runs. It
//! would otherwise go on acknowledging writes through descriptors of files that have no name.

use std::path::{Path, PathBuf};

use gfs_schema::{ErrorCode, Result};

use super::{Core, Volume};
use crate::device::At;
use crate::label::LABEL;
use crate::layout::CHUNKS;

impl Volume {
    /// Fails the volume if its label, its folders, its checkpoint or a journal is gone. An error
    /// means only that it could not look.
    pub async fn check_presence(&self) -> Result<()> {
        // A listing may miss a checkpoint that is being renamed, so it takes two to be sure.
        if self.0.check_usable().is_ok()
            && self.0.missing_file().await?.is_some()
            && let Some(path) = self.0.missing_file().await?
        {
            let cause = ErrorCode::Io.because("was removed or replaced while in use");
            self.0.fail(cause.about(path.display()));
        }
        Ok(())
    }
}

impl Core {
    async fn missing_file(&self) -> Result<Option<PathBuf>> {
        let top = self.names_in(self.disk.path()).await?;
        if let Some(name) = [LABEL, CHUNKS].into_iter().find(|name| top.iter().all(|it| it != name))
        {
            return Ok(Some(self.disk.path().join(name)));
        }
        let journals = self.journal_files.borrow().clone();
        for (parity, file) in (0..).zip(journals) {
            let path = self.names.journal(parity);
            if !file.is_at(&path).await.at(&path)? {
                return Ok(Some(path));
            }
        }
        let names = self.names_in(&self.names.dir).await?;
        let has_checkpoint = names.iter().any(|name| self.names.parse_checkpoint(name).is_some());
        Ok((!has_checkpoint).then(|| self.names.dir.join(format!("checkpoint-{}-*", self.shard))))
    }

    /// A folder that is gone has none.
    async fn names_in(&self, dir: &Path) -> Result<Vec<String>> {
        Ok(self.device.run(gfs_host::fs::list(dir)).await.if_found(dir)?.unwrap_or_default())
    }
}
