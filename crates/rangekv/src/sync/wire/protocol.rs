//! Which version of the protocol a session speaks.
//!
//! A side of protocol 1 refuses any other version, and any flag that it does not know. So a hello
//! stays in protocol 1 where it can, and offers protocol 2 by a marker in its nonce. The welcome
//! names the version that the rest of the session speaks.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

use crate::error::{Result, SyncError};

const MAGIC: [u8; 3] = *b"rkv";
/// The second half of a nonce that offers protocol 2.
pub(crate) const MARKER: [u8; 8] = *b"rkv2more";
/// That of one which also asks to follow.
pub(crate) const LIVE_MARKER: [u8; 8] = *b"rkv2live";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Protocol {
    One = 1,
    Two = 2,
}

impl Protocol {
    pub const LATEST: Self = Self::Two;

    /// Starts a hello or a welcome.
    pub fn encode(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&MAGIC);
        out.push(self as u8);
    }

    pub fn decode(input: &mut Input<'_>) -> Result<Self> {
        if input.array("greeting")? != MAGIC {
            return Err(Violation::Malformed("greeting").into());
        }
        match input.byte("greeting")? {
            1 => Ok(Self::One),
            2 => Ok(Self::Two),
            theirs => Err(SyncError::Version { ours: Self::LATEST as u8, theirs }.into()),
        }
    }

    /// The longest hello or welcome. Each lists the trees that have a horizon.
    pub fn max_greeting_bytes(self) -> usize {
        match self {
            Self::One => 1 << 20,
            Self::Two => 64 << 20,
        }
    }
}

/// Whether the first frame of a session comes from a side that speaks protocol 2.
pub(crate) fn offers_protocol_2(frame: &[u8]) -> bool {
    protocol_and_marker(frame).is_some_and(|(protocol, marker)| {
        protocol > Protocol::One || [Some(&MARKER), Some(&LIVE_MARKER)].contains(&marker)
    })
}

/// Whether the first frame of a session comes from a follower.
pub(crate) fn asks_to_follow(frame: &[u8]) -> bool {
    protocol_and_marker(frame).is_some_and(|(_, marker)| marker == Some(&LIVE_MARKER))
}

fn protocol_and_marker(frame: &[u8]) -> Option<(Protocol, Option<&[u8; 8]>)> {
    let mut hello = Input(frame.get(1..)?);
    let protocol = Protocol::decode(&mut hello).ok()?;
    // The scheme, a keyed one's check, three codes, and the first half of the nonce.
    let keyed = hello.0.first().is_some_and(|kind| kind & 1 == 1);
    let before = 1 + if keyed { 8 } else { 0 } + 3 + 8;
    Some((protocol, hello.0.get(before..).and_then(<[u8]>::first_chunk)))
}
