//! Leaving a large value to another link that is already bringing it, in whichever process.
//!
//! A link claims a value by touching its leftover. The others look at that now and then, and fetch
//! what is missing once it has stopped growing. So a link that dies or hangs holds up none for long.

use std::time::Duration;

use super::gathering::Wanted;
use crate::error::Result;
use crate::store::Store;
use crate::store::replica::{Leftovers, Wait, split_item};
use crate::sync::terms::Terms;

pub(crate) const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// However another link gets on, a value is left to it for as long as 100 kB a second would take, and
/// for no more than so many looks.
pub(crate) const MAX_LOOKS: u32 = 2400;
const BYTES_PER_LOOK: usize = 25_000;
/// The store's clock may stand still, so a claim also lapses after so many looks with no growth.
const MAX_IDLE_LOOKS: u32 = 12;

/// What a link has seen of another's claim.
#[derive(Default)]
pub(super) struct Watch {
    bytes: usize,
    looks: u32,
    idle_looks: u32,
}

impl Watch {
    /// Whether this link is to fetch the value now.
    pub fn claim(
        &mut self,
        wanted: &Wanted,
        (store, terms): (&Store, &Terms),
        leftovers: &Leftovers,
        wait: Wait<'_>,
    ) -> Result<bool> {
        let Some(name) = wanted.leftover(terms) else { return Ok(true) };
        let (tree, key) = split_item(&wanted.item)?;
        if !terms.may_reveal(tree, key) || matches!(wanted.base(store, terms)?, Some((_, true))) {
            return Ok(true);
        }
        let Some(bytes) = leftovers.claim(&name, (&wanted.item, wanted.version), wait)? else {
            return Ok(true);
        };
        let idle_looks = if bytes == self.bytes { self.idle_looks + 1 } else { 0 };
        *self = Self { bytes, looks: self.looks + 1, idle_looks };
        let most_looks = MAX_LOOKS.min(MAX_IDLE_LOOKS + (wanted.bytes / BYTES_PER_LOOK) as u32);
        Ok(self.looks > most_looks || idle_looks > MAX_IDLE_LOOKS)
    }
}
