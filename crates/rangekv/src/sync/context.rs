//! What the parts of an exchange work on.

use rangekv_reconcile::Reconciler;

use super::forest::Forest;
use super::ledger::Ledger;
use super::mirror::Mirror;
use super::options::Saver;
use super::terms::Terms;
use crate::cancel::Cancel;
use crate::store::Store;

pub(super) struct Context {
    pub store: Store,
    pub cancel: Cancel,
    pub terms: Terms,
    /// Its set is this side's snapshot.
    pub reconciler: Reconciler<Forest>,
    pub ledger: Ledger,
    /// For the initiator of a mirror, or of its dry run.
    pub mirror: Option<Mirror>,
    pub on_replace: Option<Saver>,
}

impl Context {
    pub fn new(
        store: &Store,
        cancel: &Cancel,
        terms: Terms,
        reconciler: Reconciler<Forest>,
    ) -> Self {
        let (store, cancel, ledger) = (store.clone(), cancel.clone(), Ledger::default());
        Self { store, cancel, terms, reconciler, ledger, mirror: None, on_replace: None }
    }
}
