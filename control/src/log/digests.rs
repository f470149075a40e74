//! The digests of the masters' states, which show a master that has applied the log differently.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use gfs_schema::peer::Digest;

use super::background::in_background;
use crate::state::Image;

#[derive(Default)]
pub struct Digests {
    own: Cell<Digest>,
    /// The latest that a majority of the voters has.
    agreed: Cell<Digest>,
    /// The latest of each other member. Only a leader hears them.
    others: RefCell<BTreeMap<u64, Digest>>,
    /// The position at which this master last differed from the majority, until it agrees again.
    diverged_at: Cell<Option<u64>>,
}

impl Digests {
    /// Digests the state at `position` on another thread.
    pub fn take(self: &Rc<Self>, position: u64, image: Image) {
        let digests = self.clone();
        gfs_host::spawn(async move {
            match in_background(|| async move { image.digest().await }).await {
                Ok(value) => digests.note_own(Digest { position, value }),
                Err(error) => tracing::warn!(event = "digest_failed", %error),
            }
        });
    }

    fn note_own(&self, digest: Digest) {
        if digest.position > self.own().position {
            tracing::debug!(event = "digest_taken", digest.position, digest.value);
            self.own.set(digest);
            self.judge();
        }
    }

    pub fn own(&self) -> Digest {
        self.own.get()
    }

    pub fn agreed(&self) -> Digest {
        self.agreed.get()
    }

    pub fn hear(&self, member: u64, digest: Digest) {
        self.others.borrow_mut().insert(member, digest);
    }

    pub fn learn_agreed(&self, digest: Digest) {
        if digest.position > self.agreed().position {
            self.agreed.set(digest);
            self.judge();
        }
    }

    /// Finds the digest that a majority of `voters` has. Only the leader calls this, with its own
    /// id as `member`.
    pub fn count(&self, member: u64, voters: &[u64]) {
        self.others.borrow_mut().retain(|other, _| voters.contains(other) && *other != member);
        let mut all = Vec::from_iter(self.others.borrow().values().copied());
        all.extend(voters.contains(&member).then(|| self.own()));
        let is_majority =
            |it: &&Digest| 2 * all.iter().filter(|other| other == it).count() > voters.len();
        all.iter().find(is_majority).into_iter().for_each(|digest| self.learn_agreed(*digest));
    }

    fn judge(&self) {
        let (own, agreed) = (self.own(), self.agreed());
        if own.position == agreed.position {
            self.diverged_at.set((own != agreed).then_some(own.position));
            if own != agreed {
                tracing::error!(
                    event = "master_diverged",
                    own.position,
                    "its state differs from the majority's"
                );
            }
        }
    }

    pub fn has_diverged(&self) -> bool {
        self.diverged_at.get().is_some()
    }

    pub fn alarm(&self) -> Option<String> {
        if let Some(position) = self.diverged_at.get() {
            return Some(format!(
                "its state differs from the majority's at log position {position}, so it will not \
                 lead; see `gfs admin replace-master`"
            ));
        }
        let (own, others) = (self.own(), self.others.borrow());
        let differs = |it: &Digest| it.position == own.position && *it != own;
        (self.agreed().position < own.position && others.values().any(differs)).then(|| {
            format!(
                "the masters' states differ at log position {}, with no majority for either",
                own.position
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(position: u64, value: u64) -> Digest {
        Digest { position, value }
    }

    #[test]
    fn a_leader_that_is_outvoted_has_diverged_until_it_agrees_again() {
        let digests = Digests::default();
        digests.note_own(at(10, 1));
        digests.hear(2, at(10, 7));
        digests.count(1, &[1, 2, 3]);
        assert!(!digests.has_diverged() && digests.alarm().unwrap().contains("no majority"));

        digests.hear(3, at(10, 7));
        digests.count(1, &[1, 2, 3]);
        assert!(digests.has_diverged());
        digests.note_own(at(20, 5));
        assert!(digests.has_diverged());
        digests.learn_agreed(at(20, 5));
        assert_eq!((digests.has_diverged(), digests.alarm()), (false, None));
    }

    #[test]
    fn digests_of_different_positions_are_not_compared() {
        let digests = Digests::default();
        digests.note_own(at(20, 1));
        digests.hear(2, at(10, 7));
        digests.hear(3, at(10, 7));
        digests.count(1, &[1, 2, 3]);
        assert_eq!((digests.agreed(), digests.alarm()), (at(10, 7), None));
    }
}
