//! The alarms of one handle, and the one look at the latest commit that serves them all.
//!
//! An alarm that is set has had nothing in its ranges touched, from the commit that its owner has
//! seen up to the one that was looked at last. A newcomer has seen some other commit than that one,
//! so it is compared alone at the next look.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::{Duration, Instant};

use rangekv_tree::Database;

use super::cursor::{ChangeCursor, Checkpoint};
use super::reach::Reach;
use crate::error::Result;
use crate::store::scope::Scope;

/// How long the commit that was looked at last stays pinned. A busy writer would soon reuse its
/// pages, and an idle store must hold no snapshot.
const PIN_TIME: Duration = Duration::from_millis(500);

pub(super) struct Alarms {
    database: Database,
    looked_at: ChangeCursor,
    pinned_until: Option<Instant>,
    owners: BTreeMap<u64, Owner>,
    reach: Reach,
    set: BTreeMap<u64, Waker>,
    newcomers: BTreeMap<u64, (ChangeCursor, Waker)>,
    made: u64,
}

/// What an alarm was last set for.
#[derive(Default)]
struct Owner {
    /// They stay in the reach once the alarm has gone off, as they seldom change.
    scopes: Vec<Scope>,
    seen: Option<Checkpoint>,
    /// Once it has gone off, the last commit that was found not to touch them, unpinned.
    untouched_until: Option<ChangeCursor>,
}

impl Alarms {
    pub fn new(database: &Database) -> Result<Self> {
        Ok(Self {
            database: database.clone(),
            looked_at: ChangeCursor::latest(database)?,
            pinned_until: Some(Instant::now() + PIN_TIME),
            owners: BTreeMap::new(),
            reach: Reach::default(),
            set: BTreeMap::new(),
            newcomers: BTreeMap::new(),
            made: 0,
        })
    }

    /// Gives the new alarm's number.
    pub fn add(&mut self) -> u64 {
        self.made += 1;
        self.owners.insert(self.made, Owner::default());
        self.made
    }

    /// Gives its waker, which may run anything when it is dropped.
    pub fn remove(&mut self, number: u64) -> Option<Waker> {
        self.reach.remove(number, &self.owners.remove(&number)?.scopes);
        self.unset(number)
    }

    pub fn is_empty(&self) -> bool {
        self.owners.is_empty()
    }

    pub fn is_any_set(&self) -> bool {
        !self.set.is_empty() || !self.newcomers.is_empty()
    }

    pub fn looked_at(&self) -> Checkpoint {
        self.looked_at.checkpoint()
    }

    /// Gives the waker that this one replaces.
    pub fn set(
        &mut self,
        number: u64,
        seen: &ChangeCursor,
        scopes: &[Scope],
        waker: Waker,
    ) -> Option<Waker> {
        let owner = self.owners.entry(number).or_default();
        (owner.seen, owner.untouched_until) = (Some(seen.checkpoint()), None);
        let known = &mut owner.scopes;
        if !are_same(known, scopes) {
            self.reach.remove(number, &std::mem::replace(known, scopes.to_vec()));
            self.reach.add(number, scopes);
        }
        let replaced = self.unset(number);
        if seen.checkpoint() == self.looked_at() {
            self.set.insert(number, waker);
        } else {
            self.newcomers.insert(number, (seen.clone(), waker));
        }
        replaced
    }

    pub fn untouched_until(
        &self,
        number: u64,
        seen: Checkpoint,
        scopes: &[Scope],
    ) -> Option<ChangeCursor> {
        let owner = self
            .owners
            .get(&number)
            .filter(|it| it.seen == Some(seen) && are_same(&it.scopes, scopes))?;
        let until =
            self.set.get(&number).map(|_| &self.looked_at).or(owner.untouched_until.as_ref());
        until.filter(|until| until.checkpoint() > seen).map(unpinned)
    }

    fn unset(&mut self, number: u64) -> Option<Waker> {
        self.set.remove(&number).or_else(|| Some(self.newcomers.remove(&number)?.1))
    }

    /// Takes the wakers of the alarms whose ranges have been touched. An error takes all that it
    /// may concern, so that their owners meet it for themselves.
    pub fn look(&mut self, now: Instant) -> Vec<Waker> {
        let (mut due, newcomers) = (Vec::new(), std::mem::take(&mut self.newcomers));
        let has_caught_up = self.catch_up(now, &mut due).is_ok();
        if !has_caught_up {
            due.extend(std::mem::take(&mut self.set).into_values());
        }
        for (number, (seen, waker)) in newcomers {
            if has_caught_up && self.is_untouched_since(number, &seen) {
                self.set.insert(number, waker);
            } else {
                due.push(waker);
            }
        }
        if self.pinned_until.take_if(|until| *until <= now).is_some() {
            self.looked_at.unpin();
        }
        due
    }

    fn catch_up(&mut self, now: Instant, due: &mut Vec<Waker>) -> Result<()> {
        if Checkpoint::latest(&self.database)? == self.looked_at() {
            return Ok(());
        }
        let old = std::mem::replace(&mut self.looked_at, ChangeCursor::latest(&self.database)?);
        self.pinned_until = Some(now + PIN_TIME);
        if !self.set.is_empty() {
            for number in self.reach.touched(&old, &self.looked_at)? {
                if let Some((waker, owner)) =
                    self.set.remove(&number).zip(self.owners.get_mut(&number))
                {
                    owner.untouched_until = Some(unpinned(&old));
                    due.push(waker);
                }
            }
        }
        Ok(())
    }

    fn is_untouched_since(&self, number: u64, seen: &ChangeCursor) -> bool {
        seen.checkpoint() == self.looked_at()
            || self.owners.get(&number).is_some_and(|Owner { scopes, .. }| {
                let mut alone = Reach::default();
                alone.add(number, scopes);
                alone.touched(seen, &self.looked_at).is_ok_and(|touched| touched.is_empty())
            })
    }
}

fn unpinned(cursor: &ChangeCursor) -> ChangeCursor {
    let mut cursor = cursor.clone();
    cursor.unpin();
    cursor
}

fn are_same(one: &[Scope], other: &[Scope]) -> bool {
    let is_same =
        |(a, b): (&Scope, &Scope)| (&a.trees, &a.from, &a.to) == (&b.trees, &b.from, &b.to);
    one.len() == other.len() && one.iter().zip(other).all(is_same)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Options;

    #[test]
    fn the_last_commit_is_pinned_for_a_short_time_only() {
        let store = Options::new().lock_timeout(Duration::ZERO).temporary().unwrap();
        let (mut alarms, now) = (Alarms::new(store.database()).unwrap(), Instant::now());
        assert!(store.compact().is_err());
        alarms.look(now);
        alarms.look(now + PIN_TIME);
        store.compact().unwrap();
    }
}
