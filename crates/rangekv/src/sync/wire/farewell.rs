//! The last frame of a side that fails, so that its peer can name the cause too.
//!
//! Its layout is the same in every version of the protocol: a cause, then that cause's details.

use super::frames::{Message, MessageKind};
use super::greeting::scheme_name;
use super::protocol::Protocol;
use crate::error::{Error, LinkError, StorageError, SyncError, is_oversized_hello, printable};
use crate::record::Scheme;
use crate::report::Side;

const OTHER: u8 = 0;
const VERSION: u8 = 1;
const SCHEME: u8 = 2;
const LABEL_SECRET: u8 = 3;
const READ_ONLY: u8 = 4;
const DENIED: u8 = 5;
const BUSY: u8 = 6;
const SAME_STORE: u8 = 7;

const MAX_REASON_BYTES: usize = 1024;

/// A peer with `limited` rights is not told the store's path, nor what is wrong with it.
pub(crate) fn encode(error: &Error, scheme: &Scheme, limited: bool) -> Vec<u8> {
    use LinkError::{NoProgress, PeerBusy, Silent};
    let body = match error {
        Error::Sync(SyncError::Version { .. }) => vec![VERSION, Protocol::LATEST as u8],
        Error::Sync(SyncError::Scheme { .. }) => vec![SCHEME, scheme.kind()],
        Error::Sync(SyncError::LabelSecret) => vec![LABEL_SECRET],
        Error::Sync(SyncError::ReadOnly { .. }) => vec![READ_ONLY],
        Error::Sync(SyncError::SameStore) => vec![SAME_STORE],
        Error::Sync(SyncError::Protocol { detail }) => {
            text(OTHER, &format!("it was sent {detail}"))
        }
        Error::Sync(SyncError::Denied { reason }) => text(DENIED, reason),
        Error::Storage(StorageError::Busy { detail, .. }) if limited => {
            text(BUSY, &format!("its store is busy: {detail}"))
        }
        Error::Storage(busy @ StorageError::Busy { .. }) => text(BUSY, &busy.to_string()),
        // "The peer" in their own messages would be read as the wrong side.
        Error::Sync(SyncError::Link(
            Silent { waited, .. } | NoProgress { waited, .. } | PeerBusy { waited },
        )) => text(OTHER, &format!("it timed out after waiting {waited:.1?} for this side")),
        Error::Sync(
            told @ (SyncError::Link(_) | SyncError::Cancelled | SyncError::OldPeer { .. }),
        ) => text(OTHER, &told.to_string()),
        _ if limited => text(OTHER, "its store could not serve this sync; its own log says why"),
        other => text(OTHER, &other.to_string()),
    };
    Message::new(MessageKind::Farewell, body).next_frame().0
}

/// `needs` is the feature, if any, for which our hello was in a protocol that the peer may not know.
pub(crate) fn decode(
    body: &[u8],
    scheme: &Scheme,
    needs: Option<(&'static str, Protocol)>,
) -> SyncError {
    if let Some((feature, protocol)) = needs
        && (matches!(*body, [VERSION, theirs] if theirs < protocol as u8)
            || is_oversized_hello(body))
    {
        return SyncError::OldPeer { feature, release: protocol.first_release() };
    }
    match *body {
        [VERSION, theirs, ..] => SyncError::Version { ours: Protocol::LATEST as u8, theirs },
        [SCHEME, kind, ..] => SyncError::Scheme { ours: scheme.name(), theirs: scheme_name(kind) },
        [LABEL_SECRET, ..] => SyncError::LabelSecret,
        [READ_ONLY, ..] => SyncError::ReadOnly { side: Side::There },
        [SAME_STORE, ..] => SyncError::SameStore,
        _ => {
            let reason = body.get(1..body.len().min(1 + MAX_REASON_BYTES)).unwrap_or_default();
            let reason = printable(String::from_utf8_lossy(reason));
            match body.first() {
                Some(&DENIED) => SyncError::Denied { reason },
                cause => SyncError::Peer { reason, busy: cause == Some(&BUSY) },
            }
        }
    }
}

fn text(cause: u8, reason: &str) -> Vec<u8> {
    [&[cause], &reason.as_bytes()[..reason.floor_char_boundary(MAX_REASON_BYTES)]].concat()
}
