//! Who may come in, and who is in. Both are under one lock, so a client that the rules no longer
//! allow is either refused or cancelled, however the change falls.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};

use super::access::{Access, Account, Key};
use crate::cancel::Cancel;
use crate::mutex::lock;

pub(super) struct Roster(Mutex<State>);

struct State {
    access: Arc<Access>,
    /// By the thread that serves each.
    admitted: HashMap<ThreadId, (Key, Arc<Account>, Cancel)>,
}

/// A client's stay, until it is dropped.
pub(super) struct Admission<'a> {
    roster: &'a Roster,
    pub account: Arc<Account>,
    /// Set when the client loses a right.
    pub cancel: Cancel,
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
        state.admitted.insert(thread::current().id(), (key, Arc::clone(&account), cancel.clone()));
        Some(Admission { roster: self, account, cancel })
    }

    /// Takes new rules, and cancels the clients that have less under them.
    pub fn replace(&self, access: Access) {
        let mut state = lock(&self.0);
        for (key, old, cancel) in state.admitted.values() {
            let new = access.account(key).and_then(|account| account.rights.as_ref());
            if !new.zip(old.rights.as_ref()).is_some_and(|(new, old)| new.includes(old)) {
                cancel.cancel();
            }
        }
        state.access = Arc::new(access);
    }
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        lock(&self.roster.0).admitted.remove(&thread::current().id());
    }
}
