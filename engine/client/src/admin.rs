//! The calls behind the commands that watch and run a cluster. Other programs use those commands' JSON,
//! or the schema.

use gfs_schema::master::{Location, NodeRef, Order, PageLinkCall, Status, StatusCall};

use crate::resolve::LastLink;
use crate::{Client, FileCheck, Result, check, read};

#[doc(hidden)]
impl Client {
    /// A file's chunks in order, with their replicas. A tiny file has none.
    pub async fn locate(&self, path: impl AsRef<[u8]>) -> Result<Vec<Location>> {
        let locate = |sent| {
            self.remote.query(|session| async move {
                read::locate_all(&session, NodeRef::Path(sent)).await
            })
        };
        Ok(self.at_path(path.as_ref(), LastLink::Follow, locate).await?.1)
    }

    /// Compares each chunk of one file with its goal. If `deep`, also reads and compares every
    /// replica.
    pub async fn check(&self, path: impl AsRef<[u8]>, deep: bool) -> Result<FileCheck> {
        let check = |sent| {
            self.remote.query(move |session| async move { check::file(&session, sent, deep).await })
        };
        self.at_path(path.as_ref(), LastLink::Follow, check).await
    }

    /// The state of the cluster, as its master sees it.
    pub async fn status(&self) -> Result<Status> {
        Ok(self.ask(StatusCall {}).await?.status)
    }

    /// The address of the leading master's status page. In a secure cluster it logs a browser in as
    /// this client's user, once and within five minutes.
    pub async fn page_link(&self) -> Result<String> {
        Ok(self.ask(PageLinkCall {}).await?.url)
    }

    /// Gives the master an operator's order.
    pub async fn administer(&self, order: Order) -> Result<()> {
        let given = self.remote.command(|session| async move {
            session.master.administer(order, session.deadline()).await
        });
        given.await
    }

    pub(crate) async fn require_level(&self, needed: u32, what: &'static str) -> Result<()> {
        let checked = self.remote.query(move |session| async move {
            Ok(session.master.require_level(needed, what, session.deadline()).await?)
        });
        checked.await
    }
}
