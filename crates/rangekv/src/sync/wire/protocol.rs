//! Which version of the protocol a session speaks.
//!
//! A side of protocol 1 refuses any other version, and any flag that it does not know. So a hello
//! stays in protocol 1 where it can, and offers protocol 2 by a marker in its nonce, and protocol 3
//! by claims that older sides pass over. The welcome names the version that the rest of the session speaks.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

use crate::error::{Result, SyncError};

const MAGIC: [u8; 3] = *b"rkv";
/// The second half of a nonce that offers protocol 2.
pub(crate) const MARKER: [u8; 8] = *b"rkv2more";
/// That of one which also asks to follow.
pub(crate) const LIVE_MARKER: [u8; 8] = *b"rkv2live";

/// The code of the purpose of a hello that only asks for grants.
pub(super) const GRANTS: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Protocol {
    One = 1,
    Two = 2,
    Three = 3,
}

impl Protocol {
    pub const LATEST: Self = Self::Three;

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
            3 => Ok(Self::Three),
            theirs => Err(SyncError::Version { ours: Self::LATEST as u8, theirs }.into()),
        }
    }

    pub fn first_release(self) -> &'static str {
        match self {
            Self::One => "0.1",
            Self::Two => "0.2",
            Self::Three => "0.3",
        }
    }

    /// The longest hello or welcome. Each lists the trees that have a horizon.
    pub fn max_greeting_bytes(self) -> usize {
        match self {
            Self::One => 1 << 20,
            Self::Two | Self::Three => 64 << 20,
        }
    }
}

/// Whether the first frame of a session comes from a side that speaks protocol 2 or a later one.
pub(crate) fn offers_protocol_2(frame: &[u8]) -> bool {
    glance(frame.get(1..)).is_some_and(|(protocol, _, marker)| {
        protocol > Protocol::One || [Some(&MARKER), Some(&LIVE_MARKER)].contains(&marker)
    })
}

/// Whether the first frame of a session comes from a follower.
pub(crate) fn asks_to_follow(frame: &[u8]) -> bool {
    glance(frame.get(1..)).is_some_and(|(.., marker)| marker == Some(&LIVE_MARKER))
}

/// Whether it comes from a client that syncs whatever it is granted.
pub(crate) fn asks_for_grants(frame: &[u8]) -> bool {
    frame.get(1..).is_some_and(is_about_grants)
}

pub(crate) fn is_about_grants(hello: &[u8]) -> bool {
    matches!(glance(Some(hello)), Some((Protocol::Three, GRANTS, _)))
}

/// A hello's protocol, purpose and marker.
fn glance(hello: Option<&[u8]>) -> Option<(Protocol, u8, Option<&[u8; 8]>)> {
    let mut hello = Input(hello?);
    let protocol = Protocol::decode(&mut hello).ok()?;
    // The scheme and a keyed one's check. Then three codes, and the first half of the nonce.
    let purpose = if hello.0.first().is_some_and(|kind| kind & 1 == 1) { 9 } else { 1 };
    let marker = hello.0.get(purpose + 3 + 8..).and_then(<[u8]>::first_chunk);
    Some((protocol, *hello.0.get(purpose)?, marker))
}
