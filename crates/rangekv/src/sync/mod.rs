//! One side of a sync or a diff, with no I/O but the store's. It may use `store` and `record`.
//!
//! The reconciler of `rangekv-reconcile` finds which records differ, over all trees at once
//! (`forest`). The `sender` and the `receiver` carry those records, and `differences` names them
//! for a diff. What arrives waits in a `batch`, which `apply` writes to the store. An `exchange`
//! runs all this in turns, under the `terms` of the first two messages, and a `session` is its
//! public face. `docs/protocol.md` specifies the bytes. `live` keeps a link open between syncs.

pub(crate) mod answer_options;
mod apply;
mod batch;
mod batch_size;
mod context;
mod differences;
pub(crate) mod direction;
mod echoes;
mod exchange;
mod farewell;
mod forest;
pub(crate) mod frames;
mod greeting;
mod ledger;
pub(crate) mod live;
mod lookup;
mod mirror;
pub(crate) mod options;
pub(crate) mod protocol;
mod receiver;
mod records;
pub(crate) mod rights;
mod scope;
mod sender;
pub(crate) mod session;
mod strays;
mod terms;
mod unclaimed;

pub(crate) use self::frames::Closes;
pub(crate) use self::live::Confirmation;
pub(crate) use self::options::DEFAULT_TIMEOUT;
pub(crate) use self::protocol::{asks_to_follow, offers_protocol_2};
pub use answer_options::AnswerOptions;
pub use direction::Direction;
pub use frames::MAX_FRAME_BYTES;
pub use live::LiveSession;
pub use options::{Late, SyncOptions};
pub use rights::Rights;
pub use session::Session;
