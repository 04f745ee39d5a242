//! What the parts of an exchange work on.

use rangekv_reconcile::Reconciler;

use super::forest::Forest;
use super::ledger::Ledger;
use super::options::Cancel;
use super::terms::Terms;
use crate::store::handle::Store;

pub(super) struct Context {
    pub store: Store,
    pub cancel: Cancel,
    pub terms: Terms,
    /// Its set is this side's snapshot.
    pub reconciler: Reconciler<Forest>,
    pub ledger: Ledger,
}
