//! The checker of the namespace and its trash (P6): a sequential model, and a history to fit to it.

use std::collections::BTreeMap;

use gfs_client::ErrorKind::{self, *};

use super::linearize::{Timed, linearize};
use super::{NEVER, Tick};
use crate::sim::promise::{Promise, Verdict};

/// Paths are relative to a directory that always exists, whose own path is empty.
#[derive(Clone, Debug)]
pub enum Request {
    MakeDirectory(String),
    /// Each file has a size of its own, which shows which one it is.
    Publish {
        path: String,
        size: u64,
        replace: bool,
    },
    Rename {
        from: String,
        to: String,
        replace: bool,
    },
    Exchange(String, String),
    Remove {
        path: String,
        recursive: bool,
        purge: bool,
    },
    Snapshot {
        from: String,
        to: String,
    },
    Undelete(String),
    SetGoal(String, u8),
    Stat(String),
    List(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Unknown,
    Done,
    Refused(ErrorKind),
    Found(Entry),
    Listed(Vec<(String, Entry)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    /// Absent for a directory.
    pub size: Option<u64>,
    /// The model knows a goal only once it has been set.
    pub goal: Option<u8>,
}

const DIRECTORY: Entry = Entry { size: None, goal: None };

/// By path. In a subtree that was taken out, by the rest of the path after that of its top.
type Entries = BTreeMap<String, Entry>;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Tree {
    entries: Entries,
    /// Oldest first, with the paths that they had.
    trash: Vec<(String, Entries)>,
}

/// Every reason for which a request could be refused. The cluster may give any of them.
type Reasons = Vec<ErrorKind>;

fn rest_of<'a>(path: &'a str, top: &str) -> Option<&'a str> {
    path.strip_prefix(top).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').skip(1).map(|(end, _)| &path[..end])
}

fn take(entries: &mut Entries, top: &str) -> Entries {
    let inside = entries.extract_if(.., |path, _| rest_of(path, top).is_some());
    inside.map(|(path, entry)| (path[top.len()..].to_owned(), entry)).collect()
}

impl Entry {
    /// A listing does not give the size of a file whose last chunk is open.
    pub const SIZE_UNSEEN: u64 = u64::MAX;

    fn admits(&self, seen: &Self) -> bool {
        let unseen = self.size.is_some() && seen.size == Some(Self::SIZE_UNSEEN);
        (unseen || self.size == seen.size) && self.goal.is_none_or(|goal| seen.goal == Some(goal))
    }
}

impl Tree {
    fn children(&self, path: &str) -> impl Iterator<Item = (&str, &Entry)> {
        self.entries.iter().filter_map(move |(other, entry)| {
            let name = rest_of(other, path)?.strip_prefix('/')?;
            (!name.contains('/')).then_some((name, entry))
        })
    }

    fn against_parents(&self, path: &str) -> Option<ErrorKind> {
        ancestors(path).find_map(|above| match self.entries.get(above) {
            None => Some(NotFound),
            Some(entry) => entry.size.map(|_| NotADirectory),
        })
    }

    fn against_finding(&self, path: &str) -> Option<ErrorKind> {
        let absent = !path.is_empty() && !self.entries.contains_key(path);
        self.against_parents(path).or(absent.then_some(NotFound))
    }

    fn against_placing(&self, path: &str, is_file: bool, replace: bool) -> Option<ErrorKind> {
        let Some(occupant) = self.entries.get(path) else { return self.against_parents(path) };
        match (is_file, occupant.size.is_some()) {
            _ if !replace => Some(AlreadyExists),
            (true, false) => Some(IsADirectory),
            (false, true) => Some(NotADirectory),
            _ => self.children(path).next().map(|_| DirectoryNotEmpty),
        }
    }

    fn is_file(&self, path: &str) -> bool {
        self.entries.get(path).is_some_and(|entry| entry.size.is_some())
    }

    fn last_trashed(&self, path: &str) -> Option<usize> {
        let holds = |(top, entries): &(String, Entries)| {
            rest_of(path, top).is_some_and(|rest| entries.contains_key(rest))
        };
        self.trash.iter().rposition(holds)
    }

    fn reasons(&self, request: &Request) -> Reasons {
        let reasons = match request {
            Request::MakeDirectory(path) => vec![self.against_placing(path, false, false)],
            Request::Publish { path, replace, .. } => {
                vec![self.against_placing(path, true, *replace)]
            }
            Request::Rename { from, to, replace: true } if from == to => {
                vec![self.against_finding(from)]
            }
            Request::Rename { from, to, replace } => vec![
                self.against_finding(from),
                self.against_placing(to, self.is_file(from), *replace),
                (from != to && rest_of(to, from).is_some()).then_some(InvalidInput),
            ],
            Request::Exchange(one, other) => {
                let is_nested = rest_of(one, other).or(rest_of(other, one)).is_some();
                let nested = (is_nested && one != other).then_some(InvalidInput);
                vec![self.against_finding(one), self.against_finding(other), nested]
            }
            Request::Remove { path, recursive, .. } => vec![
                self.against_finding(path),
                self.children(path).next().filter(|_| !recursive).map(|_| DirectoryNotEmpty),
            ],
            Request::Snapshot { from, to } => {
                vec![self.against_finding(from), self.against_placing(to, true, false)]
            }
            Request::Undelete(path) => vec![
                self.last_trashed(path).is_none().then_some(NotFound),
                self.against_placing(path, true, false).filter(|reason| *reason != NotFound),
            ],
            Request::SetGoal(path, _) | Request::Stat(path) => vec![self.against_finding(path)],
            Request::List(path) => {
                vec![self.against_finding(path), self.is_file(path).then_some(NotADirectory)]
            }
        };
        reasons.into_iter().flatten().collect()
    }

    fn remove(&mut self, path: &str, purge: bool) {
        let removed = take(&mut self.entries, path);
        if !purge && !removed.is_empty() {
            self.trash.push((path.to_owned(), removed));
        }
    }

    fn place(&mut self, path: &str, subtree: Entries) {
        self.remove(path, false);
        self.entries
            .extend(subtree.into_iter().map(|(rest, entry)| (format!("{path}{rest}"), entry)));
    }

    fn undelete(&mut self, path: &str) {
        let index = self.last_trashed(path).expect("there was no reason against it");
        let (top, entries) = &mut self.trash[index];
        let subtree = take(entries, &path[top.len()..]);
        self.trash.retain(|(_, entries)| !entries.is_empty());
        for above in ancestors(path) {
            self.entries.entry(above.to_owned()).or_insert(DIRECTORY);
        }
        self.place(path, subtree);
    }

    fn apply(&mut self, request: &Request) {
        let alone = |entry| Entries::from([(String::new(), entry)]);
        match request {
            Request::MakeDirectory(path) => self.place(path, alone(DIRECTORY)),
            Request::Publish { path, size, .. } => {
                self.place(path, alone(Entry { size: Some(*size), goal: None }));
            }
            Request::Rename { from, to, .. } => {
                let subtree = take(&mut self.entries, from);
                self.place(to, subtree);
            }
            Request::Exchange(one, other) if one == other => {}
            Request::Exchange(one, other) => {
                let [first, second] = [one, other].map(|path| take(&mut self.entries, path));
                self.place(other, first);
                self.place(one, second);
            }
            Request::Remove { path, purge, .. } => self.remove(path, *purge),
            Request::Snapshot { from, to } => self.place(to, take(&mut self.entries.clone(), from)),
            Request::Undelete(path) => self.undelete(path),
            Request::SetGoal(path, goal) => {
                self.entries.entry(path.clone()).and_modify(|entry| entry.goal = Some(*goal));
            }
            Request::Stat(_) | Request::List(_) => {}
        }
    }

    fn step(&self, (request, answer): &(Request, Answer)) -> Option<Self> {
        let reasons = self.reasons(request);
        let fits = match (request, answer) {
            (_, Answer::Refused(kind)) => return reasons.contains(kind).then(|| self.clone()),
            _ if !reasons.is_empty() => false,
            (Request::Stat(path), Answer::Found(seen)) => self.entries[path].admits(seen),
            (Request::List(path), Answer::Listed(seen)) => {
                let pairs = || self.children(path).zip(seen);
                self.children(path).count() == seen.len()
                    && pairs().all(|((name, entry), seen)| name == seen.0 && entry.admits(&seen.1))
            }
            _ => true,
        };
        let mut after = fits.then(|| self.clone())?;
        after.apply(request);
        Some(after)
    }
}

#[derive(Default)]
pub struct History {
    /// Nothing is left of a request that failed with no effect.
    calls: Vec<Option<Timed<(Request, Answer)>>>,
}

impl History {
    pub fn begin(&mut self, request: Request, now: Tick) -> usize {
        self.calls.push(Some(Timed {
            operation: (request, Answer::Unknown),
            began: now,
            ended: NEVER,
        }));
        self.calls.len() - 1
    }

    pub fn answer(&mut self, call: usize, answer: Answer, now: Tick) {
        let timed = self.calls[call].as_mut().expect("a call is answered once");
        (timed.operation.1, timed.ended) = (answer, now);
    }

    pub fn withdraw(&mut self, call: usize) {
        self.calls[call] = None;
    }

    pub fn check(&self) -> Verdict {
        let calls: Vec<_> = self.calls.iter().flatten().cloned().collect();
        linearize(Tree::default(), &calls, Tree::step).map_err(|stuck| {
            Promise::Linearizable.broken(format_args!("no order explains {:?}", calls[stuck]))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_linearizable(calls: &[(Request, Answer, Tick, Tick)]) -> bool {
        let mut history = History::default();
        for (request, answer, began, ended) in calls.iter().cloned() {
            let call = history.begin(request, began);
            history.answer(call, answer, ended);
        }
        history.check().is_ok()
    }

    fn make(answer: Answer, began: Tick, ended: Tick) -> (Request, Answer, Tick, Tick) {
        (Request::MakeDirectory("/a".into()), answer, began, ended)
    }

    fn stat(found: bool, began: Tick) -> (Request, Answer, Tick, Tick) {
        let answer = if found { Answer::Found(DIRECTORY) } else { Answer::Refused(NotFound) };
        (Request::Stat("/a".into()), answer, began, began + 1)
    }

    #[test]
    fn a_change_may_be_missed_only_until_it_is_acknowledged_or_seen() {
        assert!(is_linearizable(&[make(Answer::Done, 1, 9), stat(false, 2), stat(true, 4)]));
        assert!(!is_linearizable(&[make(Answer::Done, 1, 9), stat(true, 2), stat(false, 4)]));
        assert!(!is_linearizable(&[make(Answer::Done, 1, 2), stat(false, 3)]));
    }

    #[test]
    fn a_change_of_unknown_outcome_happens_at_most_once() {
        let unknown = || make(Answer::Unknown, 1, NEVER);
        let remove = Request::Remove { path: "/a".into(), recursive: false, purge: true };
        assert!(is_linearizable(&[unknown(), stat(false, 2)]));
        assert!(is_linearizable(&[unknown(), stat(false, 2), stat(true, 4)]));
        assert!(!is_linearizable(&[unknown(), (remove, Answer::Done, 2, 3), stat(true, 4)]));
    }

    #[test]
    fn a_retry_that_trips_over_its_own_first_attempt_is_caught() {
        assert!(!is_linearizable(&[make(Answer::Refused(AlreadyExists), 1, 2)]));
    }
}
