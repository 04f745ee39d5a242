//! Who may come in, and who is in. Both are under one lock, so a client that the rules no longer
//! allow is either refused or cancelled, however the change falls.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};

use super::access::{Access, Account, Key};
use crate::cancel::Cancel;
use crate::mutex::lock;
use crate::net::pump::Wake;

pub(super) struct Roster(Mutex<State>);

struct State {
    access: Arc<Access>,
    /// By the thread that serves each.
    admitted: HashMap<ThreadId, Stay>,
}

struct Stay {
    key: Key,
    /// As of its admission.
    account: Arc<Account>,
    ends_at: Change,
    cancel: Cancel,
    wake: Arc<Wake>,
}

/// Which change in its rights ends a client's stay.
#[derive(Clone, Copy)]
enum Change {
    Loss,
    Any,
}

impl Stay {
    fn end_if_changed(&self, access: &Access) {
        let new = access.account(&self.key).map(|account| &account.rights);
        let stays = match (new, &self.account.rights, self.ends_at) {
            (Some(Some(new)), Some(old), Change::Loss) => new.includes(old),
            (Some(Some(new)), Some(old), Change::Any) => new.includes(old) && old.includes(new),
            (Some(None), None, _) => true,
            _ => false,
        };
        if !stays {
            self.cancel.cancel();
            self.wake.wake_all();
        }
    }
}

/// A client's stay, until it is dropped.
pub(super) struct Admission<'a> {
    roster: &'a Roster,
    thread: ThreadId,
    pub account: Arc<Account>,
    /// Set when the client loses a right.
    pub cancel: Cancel,
    /// Ends its thread's sleep then.
    pub wake: Arc<Wake>,
}

impl Roster {
    pub fn new(access: Access) -> Self {
        Self(Mutex::new(State { access: Arc::new(access), admitted: HashMap::new() }))
    }

    pub fn access(&self) -> Arc<Access> {
        Arc::clone(&lock(&self.0).access)
    }

    /// `None` if the key has been revoked since the handshake.
    pub fn admit(&self, key: Key) -> Option<Admission<'_>> {
        let (mut state, cancel) = (lock(&self.0), Cancel::new());
        let account = Arc::clone(state.access.account(&key)?);
        let (thread, wake) = (thread::current().id(), Arc::<Wake>::default());
        let stay = Stay {
            key,
            account: Arc::clone(&account),
            ends_at: Change::Loss,
            cancel: cancel.clone(),
            wake: Arc::clone(&wake),
        };
        state.admitted.insert(thread, stay);
        Some(Admission { roster: self, thread, account, cancel, wake })
    }

    /// Takes new rules, and cancels the clients that have less under them.
    pub fn replace(&self, access: Access) {
        let mut state = lock(&self.0);
        state.admitted.values().for_each(|stay| stay.end_if_changed(&access));
        state.access = Arc::new(access);
    }
}

impl Admission<'_> {
    /// Has the client cancelled when it gains a right too, or at once if it has since it was admitted.
    /// It syncs whatever it is granted, and learns what that is by coming back.
    pub fn follow_grants(&self) {
        let State { access, admitted } = &mut *lock(&self.roster.0);
        if let Some(stay) = admitted.get_mut(&self.thread) {
            stay.ends_at = Change::Any;
            stay.end_if_changed(access);
        }
    }
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        lock(&self.roster.0).admitted.remove(&self.thread);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::secret::Secret;
    use crate::sync::Rights;

    #[test]
    fn a_new_right_cancels_only_a_client_that_follows_its_grants_whenever_it_came() {
        let secret = Secret::generate().unwrap();
        let reading = |prefixes: &[&str]| {
            let rights = prefixes.iter().fold(Rights::new(), |rights, it| rights.read("", it));
            let mut access = Access::new();
            access.add("device", &secret, rights).unwrap();
            access
        };
        for is_marked_first in [false, true] {
            let roster = Roster::new(reading(&["a", "b"]));
            let admission = roster.admit(secret.key()).unwrap();
            if is_marked_first {
                admission.follow_grants();
            }
            roster.replace(reading(&["b", "a"]));
            assert!(!admission.cancel.is_cancelled());
            roster.replace(reading(&["a", "b", "c"]));
            assert_eq!(admission.cancel.is_cancelled(), is_marked_first);
            admission.follow_grants();
            assert!(admission.cancel.is_cancelled());
        }

        let roster = Roster::new(Access::shared(&secret));
        let admission = roster.admit(secret.key()).unwrap();
        admission.follow_grants();
        assert!(!admission.cancel.is_cancelled());
    }
}
