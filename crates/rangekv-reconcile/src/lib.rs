//! Range-based set reconciliation as a state machine without I/O.
//!
//! Two sides that each hold an ordered [`Set`] find out how they differ, at a cost set by the size
//! of the difference. They compare fingerprints of ranges, split the ranges that differ, and list
//! those that have become small. This is Protocol 1 of Aljoscha Meyer's *Range-Based Set
//! Reconciliation* (arXiv:2212.13567).
//!
//! Each side is a [`Reconciler`], which turns one frame from the peer into one frame for the peer.
//! Carrying the frames is the caller's job. To reconcile keys that have values, read
//! [Maps](#maps) first: the default settings miss a changed value.
//!
//! ```
//! use std::{convert::Infallible, ops::Range};
//! use rangekv_reconcile::{Config, Reconciler, Set};
//!
//! struct Sorted(Vec<&'static [u8]>);
//!
//! impl Set for Sorted {
//!     type Error = Infallible;
//!
//!     fn summarize(&mut self, from: &[u8], to: Option<&[u8]>, label: &mut Vec<u8>)
//!         -> Result<Range<u64>, Infallible>
//!     {
//!         let start = self.0.partition_point(|item| *item < from);
//!         let end = self.0.partition_point(|item| to.is_none_or(|to| *item < to));
//!         // A large set keeps hashes of its subtrees, and combines a few of them here.
//!         for item in &self.0[start..end] {
//!             label.extend(blake3::hash(item).as_bytes());
//!         }
//!         Ok(start as u64..end as u64)
//!     }
//!
//!     fn item(&mut self, rank: u64) -> Result<Option<&[u8]>, Infallible> {
//!         Ok(self.0.get(rank as usize).copied())
//!     }
//! }
//!
//! let config = Config::new();
//! let (mut ours, mut frame) = Reconciler::initiate(Sorted(vec![b"ape", b"bee"]), &config)?;
//! let mut theirs = Reconciler::answer(Sorted(vec![b"bee", b"cat"]), &config);
//! while let Some(reply) = theirs.handle_frame(&frame)? {
//!     match ours.handle_frame(&reply)? {
//!         Some(next) => frame = next,
//!         None => break,
//!     }
//! }
//! assert_eq!(ours.take_received(), [b"cat"]);
//! assert_eq!(theirs.take_received(), [b"ape"]);
//! # Ok::<(), rangekv_reconcile::Error<Infallible>>(())
//! ```
//!
//! # Maps
//!
//! **The default anchor, [`Anchor::Items`], compares items and nothing else.** If your items are
//! the keys of a map, a key that both sides have counts as equal whatever its values, and the
//! reconciliation ends well without reporting it. A map needs all three of these:
//!
//! 1. [`Anchor::Ids`] or [`Anchor::Sketch`], on both sides.
//! 2. Labels that cover the values.
//! 3. A [`Set::identify`] that covers the value.
//!
//! Each side then learns which of its entries the peer lacks or has another value for. Sending
//! them, and choosing between two values, is the caller's job.
//!
//! ```
//! use std::{convert::Infallible, ops::Range};
//! use rangekv_reconcile::{Anchor, Config, Reconciler, Set};
//!
//! type Entry = (&'static str, &'static str);
//! /// In the order of the keys.
//! struct Map(Vec<Entry>);
//!
//! fn hash((key, value): Entry) -> [u8; 32] {
//!     // The key's length keeps ("ab", "c") apart from ("a", "bc").
//!     blake3::hash(format!("{}:{key}{value}", key.len()).as_bytes()).into()
//! }
//!
//! impl Set for Map {
//!     type Error = Infallible;
//!
//!     fn summarize(&mut self, from: &[u8], to: Option<&[u8]>, label: &mut Vec<u8>)
//!         -> Result<Range<u64>, Infallible>
//!     {
//!         let start = self.0.partition_point(|(key, _)| key.as_bytes() < from);
//!         let end = self.0.partition_point(|(key, _)| to.is_none_or(|to| key.as_bytes() < to));
//!         label.extend(self.0[start..end].iter().flat_map(|&entry| hash(entry)));
//!         Ok(start as u64..end as u64)
//!     }
//!
//!     fn item(&mut self, rank: u64) -> Result<Option<&[u8]>, Infallible> {
//!         Ok(self.0.get(rank as usize).map(|(key, _)| key.as_bytes()))
//!     }
//!
//!     fn identify(&mut self, ranks: Range<u64>, visit: &mut impl FnMut(&[u8]))
//!         -> Result<(), Infallible>
//!     {
//!         ranks.for_each(|rank| visit(&hash(self.0[rank as usize])));
//!         Ok(())
//!     }
//! }
//!
//! fn to_send(side: &mut Reconciler<Map>) -> Vec<Entry> {
//!     let ranks = side.take_surplus().into_iter().flat_map(|surplus| surplus.ranks);
//!     ranks.map(|rank| side.set_mut().0[rank as usize]).collect()
//! }
//!
//! let here = Map(vec![("ape", "brown"), ("bee", "yellow")]);
//! let there = Map(vec![("ape", "brown"), ("bee", "black"), ("cat", "grey")]);
//! let config = Config::new().anchor(Anchor::Ids);
//! let (mut ours, mut frame) = Reconciler::initiate(here, &config)?;
//! let mut theirs = Reconciler::answer(there, &config);
//! while let Some(reply) = theirs.handle_frame(&frame)? {
//!     match ours.handle_frame(&reply)? {
//!         Some(next) => frame = next,
//!         None => break,
//!     }
//! }
//! assert_eq!(to_send(&mut ours), [("bee", "yellow")]);
//! assert_eq!(to_send(&mut theirs), [("bee", "black"), ("cat", "grey")]);
//! # Ok::<(), rangekv_reconcile::Error<Infallible>>(())
//! ```

mod answers;
#[doc(hidden)]
pub mod codec;
mod config;
mod error;
mod frame;
mod frame_builder;
mod reconciler;
mod reply;
mod salt;
mod scope;
mod set;
mod sketch;
mod surplus;
#[cfg(feature = "treap")]
mod treap;

pub use config::{Anchor, Config};
pub use error::{Error, Violation};
#[doc(hidden)]
pub use frame::{Part, PartKind, parts};
pub use reconciler::Reconciler;
pub use set::{MAX_ITEM_BYTES, Set};
pub use surplus::Surplus;
#[cfg(feature = "treap")]
pub use treap::{ItemTooLong, Treap};
