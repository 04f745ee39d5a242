//! One side of a sync, with no socket. It reaches its store only through `store::replica`.
//!
//! A `session` takes frames and gives frames. It may first ask for its `grants`. Its `opening` agrees
//! on the `terms`, and its `exchange` then runs the turns. The reconciler of `rangekv-reconcile` finds
//! which records differ, once a known peer's `recent` ones are dealt with. `transfer` moves them,
//! large `values` travel in pieces, and the `ledger` counts. What all that is for is the session's
//! `job`. A `course` is the sessions of one call, a `budget` limits their deletes, `follow` keeps a
//! link open between syncs, and `wire` has the bytes. A `solo` does a job with a peer that runs no code.

mod budget;
mod course;
mod exchange;
mod follow;
mod grants;
mod job;
mod late;
mod ledger;
mod opening;
mod options;
mod recent;
mod rights;
mod session;
mod solo;
mod terms;
mod transfer;
mod values;
mod wire;

pub(crate) use self::course::{Course, needs_ranges_apart};
pub use self::follow::LiveSession;
pub(crate) use self::follow::{Ask, Confirmation, checkpoint_to_confirm};
pub use self::late::Late;
pub(crate) use self::options::DEFAULT_TIMEOUT;
pub use self::options::{AnswerOptions, Direction, Rejected, SyncOptions, SyncRange};
pub use self::rights::Rights;
pub use self::session::Session;
pub(crate) use self::solo::{Role, Solo};
pub use self::wire::MAX_FRAME_BYTES;
pub(crate) use self::wire::{Closes, asks_for_grants, asks_to_follow, offers_protocol_2};
