//! One side of a link that stays open, with no I/O but the store's.
//!
//! A live `session` is at any moment either an ordinary sync or in its `live_phase`. In that phase
//! each side sends a `push` of what it commits, less the echoes of what the peer sent, and a `window`
//! keeps large values from holding those up. Meanwhile
//! `keep_alive` notices a dead link, and `checks` a difference that was missed. What must outlast
//! the phases, and the link, is in `peer_state`.

mod checks;
mod keep_alive;
mod live_phase;
mod peer_state;
mod push;
mod session;
mod window;

pub(crate) use self::peer_state::{Ask, Confirmation};
pub use self::session::LiveSession;
pub(crate) use self::session::checkpoint_to_confirm;
