//! What a hub asks of its application before a client's write is committed, and what it tells of it.
//!
//! Every change that a peer can make passes one [`Gate`], inside the transaction that makes it. A
//! device keeps the refusals that it has had among its `rejections`.

mod rejections;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

pub(crate) use self::rejections::{Judge, Remembered};
use crate::error::{Result, SyncError};
use crate::record::{Bytes, HoldReason, Version};
use crate::store::scope::Scopes;

/// A longer message is cut.
pub(crate) const MAX_MESSAGE_BYTES: usize = 512;

const FAILED: &str = "the check has failed; the log of the side that runs it says why";
const WITHHELD: &str = "refused; the reason is withheld, as this client may not read the key";

/// A write that a client has sent, as a [check](crate::ServerOptions::check) sees it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct IncomingWrite<'a> {
    /// The client's name, unless all clients share one secret.
    pub client: Option<&'a str>,
    /// The tree's name.
    pub tree: &'a [u8],
    /// The key.
    pub key: &'a [u8],
    /// The version of the client's record.
    pub version: Version,
    /// The value that the key has now, if any.
    pub old: Option<&'a [u8]>,
    /// The value that it would have, or `None` for a delete.
    pub value: Option<&'a [u8]>,
    /// Whether the tree holds documents. Both values are then JSON, and `value` is the merged result.
    pub is_document: bool,
}

/// What became of a client's write, for an [audit](crate::ServerOptions::audit).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AuditEntry {
    /// The client's name, unless all clients share one secret.
    pub client: Option<Arc<str>>,
    /// The tree's name.
    pub tree: Bytes,
    /// The key.
    pub key: Bytes,
    /// The version of the client's record.
    pub version: Version,
    /// Whether the write is a delete.
    pub is_delete: bool,
    /// Why it was refused, or `None` if it was accepted.
    pub refused: Option<HoldReason>,
    /// The whole message of a rejection, even if the client was not told it.
    pub message: Option<String>,
}

type CheckFn = dyn Fn(&IncomingWrite<'_>) -> Result<(), String> + Send + Sync;
pub(crate) type Auditor = Arc<dyn Fn(&[AuditEntry]) -> io::Result<()> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Check {
    function: Arc<CheckFn>,
    /// Random, so that clients send again what another check has refused.
    pub token: [u8; 8],
}

impl Check {
    pub fn new(function: Arc<CheckFn>) -> Self {
        let token = getrandom::u64().unwrap_or_else(|_| fastrand::u64(..));
        Self { function, token: token.to_le_bytes() }
    }
}

/// Why a record is not applied.
#[derive(Clone)]
pub(crate) struct Hold {
    pub reason: HoldReason,
    /// For a rejection, as the peer is told it.
    pub message: Option<String>,
    /// Whether a check has judged the record, and would do so again. One that has failed has not.
    pub is_verdict: bool,
}

impl Hold {
    pub fn rejected(message: &str, is_verdict: bool) -> Self {
        let message = Some(message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].to_owned());
        Self { reason: HoldReason::Rejected, message, is_verdict }
    }
}

impl From<HoldReason> for Hold {
    fn from(reason: HoldReason) -> Self {
        Self { reason, message: None, is_verdict: false }
    }
}

/// The check and the audit of one client's writes. By default there is neither.
#[derive(Clone, Default)]
pub(crate) struct Gate {
    pub client: Option<Arc<str>>,
    pub check: Option<Check>,
    pub audit: Option<Auditor>,
    /// For a client with rights, what they are.
    pub rights: Option<Scopes>,
}

impl Gate {
    pub fn is_open(&self) -> bool {
        self.check.is_none() && self.audit.is_none()
    }

    /// If the check refuses `write`: what the client is told, and what the audit is.
    pub(super) fn refusal(&self, write: IncomingWrite<'_>) -> Option<(Hold, String)> {
        let (check, write) =
            (self.check.as_ref()?, IncomingWrite { client: self.client.as_deref(), ..write });
        let Ok(verdict) = catch_unwind(AssertUnwindSafe(|| (check.function)(&write))) else {
            tracing::warn!("the check has panicked, so a write is refused");
            return Some((Hold::rejected(FAILED, false), FAILED.to_owned()));
        };
        let message = verdict.err()?;
        // The message may quote the old value.
        let may_read = self.rights.as_ref().is_none_or(|it| it.get(write.tree, write.key).reads);
        let told = if may_read || write.old.is_none() { &message } else { WITHHELD };
        Some((Hold::rejected(told, true), message))
    }

    /// The entry for a write, if there is an audit.
    pub fn entry(
        &self,
        (tree, key, version): (&[u8], &[u8], Version),
        is_delete: bool,
        refused: Option<HoldReason>,
    ) -> Option<AuditEntry> {
        self.audit.as_ref()?;
        let (client, tree, key) = (self.client.clone(), tree.into(), key.into());
        Some(AuditEntry { client, tree, key, version, is_delete, refused, message: None })
    }

    pub fn report(&self, entries: &[AuditEntry]) -> Result<()> {
        match (&self.audit, entries) {
            (Some(audit), [_, ..]) => {
                Ok(audit(entries).map_err(|source| SyncError::Audit { source })?)
            }
            _ => Ok(()),
        }
    }
}
