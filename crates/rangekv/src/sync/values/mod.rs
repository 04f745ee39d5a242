//! Values that travel as streams of their own, in protocol 3: by what has changed, in pieces between
//! other frames, and on from where a cut transfer stopped.
//!
//! The sender's `outbox` names the chunks of an `outline`. The receiver's `inbox` has a `gathering` for
//! each value, which looks for those chunks in what the store has, and fetches the rest onto a
//! `shelf`. None of it knows of turns, so a sync and the live phase use it alike. Live links keep
//! out of each other's way by `claims`.

mod claims;
mod gathering;
mod inbox;
mod outbox;
mod outline;
mod shelf;

pub(super) use self::claims::{LOOK_INTERVAL, MAX_LOOKS};
pub(super) use self::gathering::{Arrived, Value, Wanted};
pub(super) use self::inbox::Inbox;
pub(super) use self::outbox::Outbox;
pub(super) use self::outline::{DELTA_BYTES, UNOFFERED_BYTES, tag_of};
