//! Reading and changing attributes, the size and the extended ones among them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Instant;

use fuser::asynchronous::{AttrResponse, RequestContext, Result, SetAttr};
use fuser::{Errno, INodeNo};
use gfs_client::{Attributes, Client, ErrorKind, Extended, ExtendedChange, FileId, SessionId};

use crate::clients::Caller;
use crate::convert::{attributes, errno_but, errno_by_id};
use crate::handle::Handle;
use crate::interrupt::{killed, unless_killed};
use crate::kernel_view::{Need, Stat};
use crate::open_file::OpenFile;
use crate::pipeline::Pipeline;
use crate::shared::{Shared, locked};

/// Besides ACLs, only `user.` attributes are stored. Other namespaces would need access rules of their own, and the
/// kernel asks for `security.capability` at every write.
fn is_stored(attribute: &OsStr) -> bool {
    attribute.as_bytes().starts_with(b"user.")
}

impl Shared {
    /// Describes a node as the caller, or else as whoever has opened it. A descriptor may be passed to a
    /// user who cannot reach its directory. A caller who came by a path has already passed the master's checks.
    pub async fn describe<T, F: Future<Output = Result<T>>>(
        &self,
        context: &RequestContext,
        id: FileId,
        ask: impl Fn(Client) -> F,
    ) -> Result<T> {
        match ask(self.client(context).await?).await {
            Err(refusal) if refusal == Errno::EACCES => {}
            outcome => return outcome,
        }
        let lister = self.listings.client_for(id);
        let opener = match self.handles.of(id).first() {
            Some(handle) => self.clients.get(handle.caller(), SessionId::NONE).await?,
            None => lister.ok_or(Errno::EACCES)?,
        };
        ask(opener).await
    }

    /// The kernel names a `handle` when it wants the size for a read or a seek.
    pub async fn get_attributes(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        handle: Option<Arc<Handle>>,
    ) -> Result<AttrResponse> {
        let (id, request, began) = (self.id(ino), self.request(context), Instant::now());
        self.inodes.get(ino).inspect(|it| it.view().note_request(request.thread));
        if let Some((kept, time_left)) = self.directories.get(id, context.uid()) {
            return Ok(self.attribute_reply_for(time_left, ino, &kept, request));
        }
        let stat = |client| async move { self.stat(&client, ino, Need::Padding).await };
        let found = self.describe(context, id, stat).await?;
        handle.map_or(Ok(()), |it| it.file().check_locks(self))?;
        self.directories.keep(&found, began, None);
        Ok(self.attribute_reply(ino, &found, request))
    }

    /// Cuts or extends a file, which need not be open.
    pub async fn resize(
        self: &Arc<Self>,
        context: &RequestContext,
        id: FileId,
        handle: Option<Arc<Handle>>,
        size: u64,
    ) -> Result<()> {
        let (shared, session) = (self.clone(), self.session_for(context.pid(), Some(id))?);
        let (file, caller) = match handle {
            Some(handle) => (handle.file().clone(), handle.caller().clone()),
            None => {
                let is_locked = locked(&self.holders).session_of(id).is_some();
                let file = self.handles.open_file(id).filter(|it| is_locked || !it.has_failed());
                (file.unwrap_or_else(|| OpenFile::new(id)), Caller::of(context))
            }
        };
        let resize = async move {
            let queue = async |pipeline: &Pipeline| pipeline.file().set_len(size).await;
            file.mutate(&shared, (&caller, session), queue).await.map(drop)
        };
        self.abandoned.finish(killed(context), session != SessionId::NONE, resize).await
    }

    pub async fn set_attributes(
        self: &Arc<Self>,
        context: &RequestContext,
        ino: INodeNo,
        changes: SetAttr,
        handle: Option<Arc<Handle>>,
    ) -> Result<AttrResponse> {
        let (id, given, asked) = (self.id(ino), attributes(&changes), self.inodes.now());
        if let Some(size) = changes.size {
            self.resize(context, id, handle, size).await?;
        }
        if changes.size.is_none() || given != Attributes::new() {
            let set = move |shared: Arc<Self>, client: Client| async move {
                let _change = shared.directories.change();
                // A write that is still queued would move the time of modification after this change.
                if let Some(file) = shared.handles.open_file(id) {
                    file.wait_for_writes().await;
                }
                client.set_attributes_of(id, given).await.map_err(errno_but([
                    (ErrorKind::NotFound, Errno::ESTALE),
                    (ErrorKind::PermissionDenied, Errno::EPERM),
                ]))
            };
            let found = self.change(context, Some(id), set).await?;
            let has_pages = self.inodes.get(ino).is_some_and(|it| it.view().has_pages());
            if !found.is_file() || (found.size_is_exact && changes.size.is_none() && !has_pages) {
                self.handles.open_file(id).inspect(|it| it.note_attributes(&found));
                self.inodes.get(ino).inspect(|it| it.view().observe(Stat::of(&found), asked));
                return Ok(self.attribute_reply(ino, &found, self.change_request(context)));
            }
        }
        let reply = |client| async move {
            if changes.size.is_some() {
                return self.truncation_reply(context, &client, ino).await;
            }
            let found = self.stat(&client, ino, Need::Padding).await?;
            Ok(self.attribute_reply(ino, &found, self.change_request(context)))
        };
        unless_killed(context, self.describe(context, id, reply)).await
    }

    async fn all_extended(&self, context: &RequestContext, id: FileId) -> Result<Vec<Extended>> {
        let all = async { self.client(context).await?.extended(id).await.map_err(errno_by_id) };
        self.read_fenced(context, all).await
    }

    pub async fn extended(
        &self,
        context: &RequestContext,
        id: FileId,
        name: &OsStr,
    ) -> Result<Vec<u8>> {
        let all = if is_stored(name) { self.all_extended(context, id).await? } else { Vec::new() };
        let found = all.into_iter().find(|it| it.name == name.as_bytes());
        found.map(|it| it.value.into()).ok_or(Errno::ENODATA)
    }

    pub async fn extended_names(
        &self,
        context: &RequestContext,
        id: FileId,
    ) -> Result<Vec<OsString>> {
        let all = self.all_extended(context, id).await?;
        let names = all.iter().map(|it| OsStr::from_bytes(&it.name).to_owned());
        Ok(names.filter(|it| is_stored(it)).collect())
    }

    /// Sets or removes an extended attribute. `how` says what is done with the `value`.
    pub async fn set_extended(
        self: &Arc<Self>,
        context: &RequestContext,
        id: FileId,
        (name, value): (&OsStr, &[u8]),
        how: fn(&[u8]) -> ExtendedChange<'_>,
    ) -> Result<()> {
        if !is_stored(name) {
            return Err(Errno::EOPNOTSUPP);
        }
        let (name, value) = (name.as_bytes().to_vec(), value.to_vec());
        let set = move |shared: Arc<Self>, client: Client| async move {
            let _change = shared.directories.change();
            client.set_extended(id, &name, how(&value)).await.map_err(errno_but([
                (ErrorKind::NotFound, Errno::ENODATA),
                (ErrorKind::TooLarge, Errno::ENOSPC),
            ]))
        };
        self.change(context, Some(id), set).await
    }
}
