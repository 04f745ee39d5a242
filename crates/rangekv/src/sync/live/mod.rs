//! One side of a link that stays open, with no I/O but the store's.
//!
//! A live `session` is at any moment either an ordinary sync or in its live phase. In that phase,
//! `pushes` sends what `changes` finds in new commits, less the echoes of what the peer sent, and
//! `receive` applies what comes. Whatever that cannot do exactly as a sync would, it leaves to
//! another sync. Meanwhile `keep_alive` notices a dead link, and `checks` a difference that was
//! missed. What must outlast the phases, and the link, is in `peer_state`.
//! `docs/live-protocol.md` specifies the bytes, which `frame` codes.

mod changes;
mod checks;
mod frame;
mod keep_alive;
pub(crate) mod peer_state;
mod pushes;
mod receive;
pub(crate) mod session;
pub(crate) use self::peer_state::Confirmation;
pub use self::session::LiveSession;
