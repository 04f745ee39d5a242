//! An archive as a store's peer.
//!
//! An `errand` is one call: it looks at the archive, makes one `pass` or a few, and then tidies. A pass
//! follows a `plan` of what to read, has each key that may differ decided in a `meeting`, and publishes what
//! that has sent. It leaves a `bookmark`, so that the next one reads only what is new on either side.

mod bookmark;
mod errand;
mod meeting;
mod own;
mod pass;
mod plan;
mod restore;

pub(crate) use self::errand::Errand;
pub(crate) use self::restore::Past;
