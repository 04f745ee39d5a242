//! One side of a sync, with no socket. It reaches its store only through `store::replica`.
//!
//! A `session` takes frames and gives frames. Its `opening` agrees on the `terms`, and its `exchange`
//! then runs the turns: the reconciler of `rangekv-reconcile` finds which records differ, `transfer`
//! moves them, and the `ledger` counts. What all that is for is the session's `job`. A `course` is
//! the sessions of one call, a `budget` limits their deletes, `follow` keeps a link open between
//! syncs, and `wire` has the bytes.

mod answer_options;
mod budget;
mod course;
mod exchange;
mod follow;
mod job;
mod ledger;
mod opening;
mod options;
mod rights;
mod session;
mod terms;
mod transfer;
mod wire;

pub use self::answer_options::AnswerOptions;
pub(crate) use self::course::Course;
pub use self::follow::LiveSession;
pub(crate) use self::follow::{Ask, Confirmation, checkpoint_to_confirm};
pub(crate) use self::options::DEFAULT_TIMEOUT;
pub use self::options::{Direction, Late, SyncOptions};
pub use self::rights::Rights;
pub use self::session::Session;
pub use self::wire::MAX_FRAME_BYTES;
pub(crate) use self::wire::{Closes, asks_to_follow, offers_protocol_2};
