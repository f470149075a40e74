//! Clients that fight over a few names: making, moving, copying, removing and bringing back.

use gfs_client::{Client, Draft, ErrorKind, Metadata, RemoveOptions, Result};

use super::{Stage, read_whole};
use crate::sim::dice::{between, one_in, pattern, pick, scaled};
use crate::sim::model::namespace::{Answer, Entry, Request};
use crate::sim::promise::Promise;

pub const ROOT: &str = "/names";

fn full(path: &str) -> String {
    format!("{ROOT}{path}")
}

const PATHS: [&str; 9] = ["/a", "/a", "/b", "/b", "/c", "/a/a", "/a/b", "/b/a", "/a/a/a"];

fn draw_path() -> String {
    pick(&PATHS).to_owned()
}

/// Whether the error is an answer about names, rather than a failure to get one.
fn is_refusal(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(
        kind,
        NotFound | AlreadyExists | NotADirectory | IsADirectory | DirectoryNotEmpty | InvalidInput
    )
}

/// As [`Stage::excuse`], for calls whose refusals are not checked against the history.
fn excuse_racing<T>(stage: &Stage, result: Result<T>) -> Option<T> {
    match result {
        Err(error) if is_refusal(error.cause_kind()) => None,
        other => stage.excuse(other),
    }
}

pub(super) async fn rearrange(stage: &Stage, client: &Client) {
    while stage.next_turn().await {
        for _ in 0..scaled(1..=3) {
            match between(0..=7) {
                0 | 1 => publish(stage, client).await,
                2 => {
                    excuse_racing(stage, check_content(client, &full(&draw_path())).await);
                }
                _ => {
                    let request = draw_request(stage, client);
                    stage.excuse(call(stage, request.clone(), send(client, &request)).await);
                }
            }
        }
    }
}

fn draw_request(stage: &Stage, client: &Client) -> Request {
    let path = draw_path();
    match between(0..=16) {
        0..=2 => Request::MakeDirectory(path),
        3..=5 => Request::Rename { from: path, to: draw_path(), replace: one_in(2) },
        6 | 7 => Request::Remove { path, recursive: one_in(2), purge: one_in(3) },
        // The model does not know when the trash is emptied.
        8 if !stage.plan.trash_expires => Request::Undelete(path),
        9 => Request::SetGoal(path, stage.plan.goal()),
        10 => Request::List(if one_in(2) { path } else { String::new() }),
        11..=13 => Request::Snapshot { from: path, to: draw_path() },
        14 | 15 if client.cluster().level >= 2 => Request::Exchange(path, draw_path()),
        _ => Request::Stat(path),
    }
}

/// A file's bytes follow from its size, so they can be checked wherever it turns up.
async fn publish(stage: &Stage, client: &Client) {
    let (path, replace) = (draw_path(), !one_in(4));
    let size = stage.tick() + scaled(1..=client.cluster().chunk_size);
    if size <= client.staged_bytes_max() as u64 && one_in(2) {
        let put = async {
            let (path, content) = (full(&path), pattern(size, size as usize));
            match replace {
                true => client.put(path, &content).await?,
                false => client.put_new(path, &content).await?,
            }
            Ok(Answer::Done)
        };
        let request = Request::Publish { path: path.clone(), size, replace };
        stage.excuse(call(stage, request, put).await);
        return;
    }
    let write = async {
        let draft: Draft = client.draft(full(&path)).await?;
        draft.write_at(0, &pattern(size, size as usize)).await?;
        draft.flush().await.map(|()| draft)
    };
    let Some(draft) = excuse_racing(stage, write.await) else { return };
    let publish = async {
        if replace {
            draft.publish().await?
        } else {
            draft.publish_new().await?
        };
        Ok(Answer::Done)
    };
    stage.excuse(call(stage, Request::Publish { path, size, replace }, publish).await);
}

pub async fn check_content(client: &Client, path: &str) -> Result<()> {
    let content = read_whole(client, path).await?;
    if content.is_empty() || content != pattern(content.len() as u64, content.len()) {
        Promise::TrueReads.broken("these are not the bytes that were published").raise(path);
    }
    Ok(())
}

/// Enters a request and its outcome in the history.
async fn call(
    stage: &Stage,
    request: Request,
    work: impl Future<Output = Result<Answer>>,
) -> Result<Answer> {
    let call = stage.names.borrow_mut().begin(request.clone(), stage.tick());
    tracing::debug!(call, ?request, "asking");
    let outcome = match work.await {
        Err(error) if is_refusal(error.kind()) => Ok(Answer::Refused(error.kind())),
        other => other,
    };
    tracing::debug!(call, ?outcome, "answered");
    match &outcome {
        Ok(answer) => {
            stage.names.borrow_mut().answer(call, answer.clone(), stage.tick());
            stage.acknowledged.notify_waiters();
        }
        Err(error) if error.kind() == ErrorKind::UnknownOutcome => {}
        Err(_) => stage.names.borrow_mut().withdraw(call),
    }
    outcome
}

async fn send(client: &Client, request: &Request) -> Result<Answer> {
    let entry = |found: &Metadata| Entry {
        size: found.is_file().then_some(found.size),
        goal: Some(found.goal),
    };
    match request {
        Request::MakeDirectory(path) => client.create_dir(full(path)).await?,
        Request::Rename { from, to, replace: true } => client.rename(full(from), full(to)).await?,
        Request::Rename { from, to, .. } => client.rename_new(full(from), full(to)).await?,
        Request::Exchange(one, other) => client.exchange(full(one), full(other)).await?,
        Request::Remove { path, recursive, purge } => {
            let options = RemoveOptions::new().recursive(*recursive).purge(*purge);
            client.remove_with(full(path), options).await?;
        }
        Request::Snapshot { from, to } => client.snapshot(full(from), full(to)).await?,
        Request::Undelete(path) => client.undelete(full(path)).await?,
        Request::SetGoal(path, goal) => client.set_goal(full(path), *goal).await?,
        Request::Stat(path) => return Ok(Answer::Found(entry(&client.stat(full(path)).await?))),
        Request::List(path) => {
            let mut entries = Vec::new();
            for found in client.list(full(path)).await? {
                let name = String::from_utf8_lossy(&found.name).into_owned();
                let mut seen = entry(&found.metadata);
                if !found.metadata.size_is_exact {
                    seen.size = Some(Entry::SIZE_UNSEEN);
                }
                entries.push((name, seen));
            }
            return Ok(Answer::Listed(entries));
        }
        Request::Publish { .. } => unreachable!("publishing needs a draft"),
    }
    Ok(Answer::Done)
}

/// Clears each path and asks for what the trash has from it, so that the history shows a loss there.
pub async fn undelete_each(stage: &Stage, client: &Client) -> Result<()> {
    for (number, path) in PATHS.into_iter().rev().enumerate() {
        let (from, to) = (path.to_owned(), format!("/aside{number}"));
        for request in
            [Request::Rename { from, to, replace: false }, Request::Undelete(path.into())]
        {
            call(stage, request.clone(), send(client, &request)).await?;
        }
    }
    Ok(())
}

/// Lists the whole tree into the history, and gives the full paths of its files.
pub async fn walk(stage: &Stage, client: &Client) -> Result<Vec<String>> {
    let (mut directories, mut files) = (vec![String::new()], Vec::new());
    while let Some(directory) = directories.pop() {
        let request = Request::List(directory.clone());
        let Answer::Listed(entries) = call(stage, request.clone(), send(client, &request)).await?
        else {
            continue;
        };
        for (name, entry) in entries {
            let path = format!("{directory}/{name}");
            if entry.size.is_some() { files.push(full(&path)) } else { directories.push(path) }
        }
    }
    Ok(files)
}
