//! Snapshots of files that are being written, which are then read, changed and removed in turn.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use gfs_client::{Client, ErrorKind, RemoveOptions, Result};

use super::{DATA, Document, Stage, read_whole};
use crate::sim::dice::{between, one_in, pick};
use crate::sim::model::Tick;
use crate::sim::promise::Promise;

pub const ROOT: &str = "/snapshots";
/// Of files. It keeps the audit quick.
const COPIES_MAX: usize = 6;

/// One client makes and changes them all.
#[derive(Default)]
pub struct Snapshots {
    copies: RefCell<Vec<Rc<Copy>>>,
}

/// One file of a snapshot.
struct Copy {
    path: String,
    source: String,
    /// The snapshot's own path.
    top: String,
    began: Tick,
    is_acknowledged: bool,
    /// From when it is first read, it holds those bytes and its own changes.
    document: OnceCell<Document>,
}

impl Snapshots {
    pub(super) async fn take_and_use(&self, stage: &Stage, client: &Client, session: u64) {
        while stage.next_turn().await {
            let copies = self.copies.borrow().clone();
            if copies.is_empty() || (copies.len() < COPIES_MAX && one_in(2)) {
                match one_in(4) {
                    true => self.share(stage, client).await,
                    false => self.take(stage, client).await,
                }
                continue;
            }
            let copy = pick(&copies);
            match copy.document.get() {
                Some(_) if one_in(6) => self.remove(stage, client, &copy).await,
                Some(document) => document.visit(stage, client, session).await,
                None => drop(stage.excuse(copy.judge(stage, client).await)),
            }
        }
    }

    async fn take(&self, stage: &Stage, client: &Client) {
        let from = if one_in(2) { DATA } else { pick(&stage.paths()) };
        let began = stage.tick();
        let top = format!("{ROOT}/{began}");
        // Appenders should be at work.
        stage.stir.notify_waiters();
        gfs_host::sleep(std::time::Duration::from_millis(between(0..=50))).await;
        let (began, outcome) = (stage.tick(), client.snapshot(from, &top).await);
        tracing::debug!(from, top, ?outcome, "snapshot");
        let is_acknowledged = outcome.is_ok();
        if is_acknowledged
            || outcome.as_ref().is_err_and(|it| it.kind() == ErrorKind::UnknownOutcome)
        {
            stage.acknowledged.notify_waiters();
            let rotates = |path: &str| stage.logs.iter().any(|it| it.rotates && it.path == path);
            for source in stage.paths().into_iter().filter(|&path| !rotates(path)) {
                let Some(rest) = source.strip_prefix(from) else { continue };
                let (path, source, top) = (format!("{top}{rest}"), source.to_owned(), top.clone());
                let copy =
                    Copy { path, source, top, began, is_acknowledged, document: OnceCell::new() };
                self.copies.borrow_mut().push(Rc::new(copy));
            }
        }
        stage.excuse(outcome);
    }

    /// A file that has got all of another's chunks counts as a snapshot of that one.
    async fn share(&self, stage: &Stage, client: &Client) {
        let (source, began) = (pick(&stage.paths()), stage.tick());
        let path = format!("{ROOT}/{began}");
        let is_whole = async {
            let (old, new) = (client.open(source).await?, client.create(&path).await?);
            let size = old.size().await?;
            Ok(size > 0 && new.share_from(&old, 0..size).await? == size)
        };
        let (is_whole, top, source) =
            (stage.excuse(is_whole.await), path.clone(), source.to_owned());
        let rotates = stage.logs.iter().any(|it| it.rotates && it.path == source);
        let copy =
            Copy { path, source, top, began, is_acknowledged: true, document: OnceCell::new() };
        if is_whole == Some(true) && !rotates {
            tracing::debug!(event = "range_shared", path = copy.path);
            stage.acknowledged.notify_waiters();
            self.copies.borrow_mut().push(Rc::new(copy));
        } else if is_whole.is_some() {
            self.remove(stage, client, &copy).await;
        }
    }

    async fn remove(&self, stage: &Stage, client: &Client, copy: &Copy) {
        self.copies.borrow_mut().retain(|it| it.path != copy.path);
        stage.excuse(client.remove_with(&copy.path, RemoveOptions::new().purge(true)).await);
    }

    /// On a healed cluster, before the sources are audited. Gives the copies that exist.
    pub async fn judge_unread(&self, stage: &Stage, client: &Client) -> Result<Vec<String>> {
        let copies = self.copies.take();
        for copy in copies.iter().filter(|copy| copy.document.get().is_none()) {
            copy.judge(stage, client).await?;
        }
        self.copies.replace(copies.into_iter().filter(|it| it.document.get().is_some()).collect());
        Ok(self.copies.borrow().iter().map(|copy| copy.path.clone()).collect())
    }

    /// On a healed cluster, after the sources have changed once more.
    pub async fn audit(&self, stage: &Stage, client: &Client) -> Result<()> {
        let copies = self.copies.borrow().clone();
        for document in copies.iter().filter_map(|copy| copy.document.get()) {
            document.audit(stage, client).await?;
        }
        Ok(())
    }
}

impl Copy {
    /// Reads it for the first time. A snapshot is whole or absent.
    async fn judge(&self, stage: &Stage, client: &Client) -> Result<()> {
        if !self.is_acknowledged {
            match client.stat(&self.top).await {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
                found => found?,
            };
        }
        let content = match read_whole(client, &self.path).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Promise::Durable.broken("the snapshot lacks this file").raise(&self.path)
            }
            read => read?,
        };
        tracing::debug!(event = "snapshot_judged", path = self.path, got = content.len());
        if let Some(log) = stage.logs.iter().find(|log| log.path == self.source) {
            log.judge_snapshot(&self.path, &content, self.began);
        }
        if let Some(document) = stage.documents.iter().find(|it| it.path == self.source) {
            document.judge_snapshot(stage, &self.path, &content, self.began);
        }
        self.document.get_or_init(|| Document::holding(self.path.clone(), content.into()));
        Ok(())
    }
}
