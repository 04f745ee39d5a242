//! A transaction that any thread may use, end or drop, as any may with a Python object.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rangekv::{Transaction, Tree, Writer};

use crate::callback::refuse_in_a_callback;
use crate::convert::TreeName;
use crate::error::Result;
use crate::held::{Held, Owner, lock};

struct Movable(Transaction);

// SAFETY: a transaction is not `Send` only for the `Rc` of its turn, so that the library can refuse
// a thread's second one. One from `Tree::write` has the only reference to that `Rc`, and no call on
// it hands out another. Any thread may give the turn up.
unsafe impl Send for Movable {}

/// One tree within a transaction. Its methods need the GIL released.
#[derive(Clone)]
pub struct TransactionTree {
    held: Arc<Held<Mutex<Option<Movable>>>>,
    /// `None` for the tree that the transaction began at.
    name: Option<TreeName>,
    /// It changes with each write, so that scans know when to look again.
    writes: Arc<AtomicU64>,
}

impl TransactionTree {
    pub fn begin(tree: &Tree, store: &Arc<Owner>) -> Result<Self> {
        let held = store.below("transaction").hold(Mutex::new(Some(Movable(tree.write()?))))?;
        Ok(Self { held, name: None, writes: Arc::default() })
    }

    pub fn open_tree(&self, name: TreeName) -> Result<Self> {
        let tree = Self { name: Some(name), ..self.clone() };
        tree.read(|_| Ok(())).map(|()| tree)
    }

    pub fn owner(&self) -> &Arc<Owner> {
        &self.held.owner
    }

    pub fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }

    #[inline]
    pub fn read<R>(&self, call: impl FnOnce(&mut Writer) -> rangekv::Result<R>) -> Result<R> {
        self.with(|txn| match &self.name {
            None => call(txn),
            Some(TreeName(name, false)) => call(txn.open_tree(name)?),
            Some(TreeName(name, true)) => call(txn.open_local_tree(name)?),
        })
    }

    #[inline]
    pub fn write<R>(&self, call: impl FnOnce(&mut Writer) -> rangekv::Result<R>) -> Result<R> {
        refuse_in_a_callback()?;
        self.read(|writer| {
            self.writes.fetch_add(1, Relaxed);
            call(writer)
        })
    }

    pub fn drop_tree(&self, TreeName(name, local): &TreeName) -> Result<bool> {
        self.write_any(|txn| if *local { txn.drop_local_tree(name) } else { txn.drop_tree(name) })
    }

    /// Writes to whichever trees `call` opens.
    pub fn write_any<R>(
        &self,
        call: impl FnOnce(&mut Transaction) -> rangekv::Result<R>,
    ) -> Result<R> {
        refuse_in_a_callback()?;
        self.with(|txn| {
            self.writes.fetch_add(1, Relaxed);
            call(txn)
        })
    }

    pub fn commit(&self) -> Result<()> {
        refuse_in_a_callback()?;
        let committed = self.held.with(|txn| {
            let Movable(txn) = lock(txn).take().ok_or_else(|| self.owner().refusal())?;
            Ok(txn.commit()?)
        });
        self.owner().close();
        committed
    }

    #[inline]
    fn with<R>(&self, call: impl FnOnce(&mut Transaction) -> rangekv::Result<R>) -> Result<R> {
        self.held.with(|txn| match &mut *lock(txn) {
            Some(Movable(txn)) => Ok(call(txn)?),
            None => Err(self.owner().refusal()),
        })
    }
}
