//! An archive as a store's peer.
//!
//! An `errand` is one call. It makes a `survey` of the archive, then one `pass` or a few, and then does any
//! `healing` that it can. A pass settles its `terms`, follows a `plan` of what to read, has each key that may
//! differ decided in a `meeting`, and ends with a `proof`. It leaves a `bookmark`, so that the next one reads
//! only what is new on either side. A `restore` is made of such errands.

mod bookmark;
mod errand;
mod healing;
mod meeting;
mod own;
mod pass;
mod plan;
mod proof;
mod restore;
mod survey;
mod terms;

pub(crate) use self::errand::Errand;
pub(crate) use self::restore::Past;
