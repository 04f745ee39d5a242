//! Finding out that a commit was made, and what it has changed, with no log.
//!
//! One `signal` wakes watchers and followers alike, and each keeps its place with a `cursor`.
//! Followers set `alarms`, and are woken only if their ranges are within the `reach` of a commit.
//! Followers and indexes find the changes by one `walk`, which needs no hold on the older commit.
//! Watchers must hear in order of the keys that have gone, which that walk cannot promise. So they
//! do hold the older commit, and compare the two trees. The `feed` serves those who were not
//! running meanwhile.

mod alarms;
mod cursor;
mod feed;
mod reach;
mod signal;
mod walk;
mod watch;

pub(crate) use self::cursor::ChangeCursor;
pub use self::cursor::Checkpoint;
pub use self::feed::{Change, ChangeOptions, Changes};
pub(super) use self::feed::{has_gone_back, has_missed};
pub(crate) use self::signal::Alarm;
pub(super) use self::signal::CommitSignal;
pub(super) use self::walk::Walk;
pub(super) use self::watch::WatchThread;
pub use self::watch::{Event, Watcher};
