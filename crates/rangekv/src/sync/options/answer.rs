//! What the side that answers allows.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use rangekv_reconcile::Config;

use super::DEFAULT_TIMEOUT;
use crate::cancel::Cancel;
use crate::store::replica::{AuditEntry, Check, Enrolment, Gate, IncomingWrite};
use crate::sync::rights::Rights;

/// The settings of the side that answers. The side that starts chooses what is synced.
#[derive(Clone)]
pub struct AnswerOptions {
    pub(crate) timeout: Duration,
    pub(crate) cancel: Cancel,
    pub(crate) read_only: bool,
    /// The clients that may come besides this one.
    pub(crate) enrolment: Option<Arc<Enrolment>>,
    /// Whether a follower is told that the live phase comes after its sync.
    pub(in crate::sync) follows: bool,
    pub(in crate::sync) rights: Option<Rights>,
    pub(in crate::sync) compress: bool,
    pub(in crate::sync) config: Config,
    pub(in crate::sync) gate: Gate,
}

// The options only hold the application's callbacks, and no panic in one leaves them half changed.
impl UnwindSafe for AnswerOptions {}
impl RefUnwindSafe for AnswerOptions {}

impl AnswerOptions {
    /// The default settings.
    pub fn new() -> Self {
        Self {
            timeout: DEFAULT_TIMEOUT,
            cancel: Cancel::new(),
            read_only: false,
            enrolment: None,
            follows: false,
            rights: None,
            compress: true,
            config: Config::new(),
            gate: Gate::default(),
        }
    }

    /// Answers only diffs and pulls, and so never writes the store.
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Answers only what these rights cover. Without them, the peer may read and write everything.
    #[must_use]
    pub fn rights(mut self, rights: Rights) -> Self {
        self.rights = Some(rights);
        self
    }

    /// Has `check` accept or refuse each of the peer's writes. See
    /// [`ServerOptions::check`](crate::ServerOptions::check). Clones of these options count as one
    /// check, so a peer does not send them a refused record again.
    #[must_use]
    pub fn check(
        mut self,
        check: impl Fn(&IncomingWrite<'_>) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.gate.check = Some(Check::new(Arc::new(check)));
        self
    }

    /// Tells `audit` of the peer's writes. See [`ServerOptions::audit`](crate::ServerOptions::audit).
    #[must_use]
    pub fn audit(
        mut self,
        audit: impl Fn(&[AuditEntry]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.gate.audit = Some(Arc::new(audit));
        self
    }

    /// The peer's name, for the check, the audit and the store's [list of clients](crate::Store::clients).
    #[must_use]
    pub fn client(mut self, name: &str) -> Self {
        self.gate.client = Some(name.into());
        self
    }

    pub(crate) fn client_name(&self) -> Option<&str> {
        self.gate.client.as_deref()
    }

    /// Whether to [compress](crate::SyncOptions::compress) for a peer that asks for it, as by default.
    #[must_use]
    pub fn compress(mut self, compress: bool) -> Self {
        self.compress = compress;
        self
    }

    /// This side's [`SyncOptions::branching`](crate::SyncOptions::branching).
    #[must_use]
    pub fn branching(mut self, ranges: usize) -> Self {
        self.config = self.config.branching(ranges);
        self
    }

    /// This side's [`SyncOptions::threshold`](crate::SyncOptions::threshold).
    #[must_use]
    pub fn threshold(mut self, records: usize) -> Self {
        self.config = self.config.threshold(records);
        self
    }

    /// How long to wait for a silent peer, or for one that makes no progress. One minute by default.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Stops answering once `cancel` is triggered.
    #[must_use]
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }
}

impl Default for AnswerOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for AnswerOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnswerOptions")
            .field("timeout", &self.timeout)
            .field("read_only", &self.read_only)
            .field("rights", &self.rights)
            .field("compress", &self.compress)
            .finish_non_exhaustive()
    }
}
