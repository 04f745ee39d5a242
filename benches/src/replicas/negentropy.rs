//! Negentropy on the same sets as rangekv: in memory, already sorted, and with no frame limit.
//!
//! An item's id is the BLAKE3 hash of its record. Unless the differences are to be recent, all
//! timestamps are zero, so that they are spread over Negentropy's order as evenly as over rangekv's.

use anyhow::{Result, ensure};
use negentropy::{Id, Negentropy, NegentropyStorageVector};

use super::drift::{Cost, Drift};
use crate::data::Shape;
use crate::measure::timed;

pub struct Sets {
    sides: [NegentropyStorageVector; 2],
    /// Sorted.
    only: [Vec<Id>; 2],
}

fn sorted_ids(indices: std::ops::Range<u64>) -> Vec<Id> {
    let hash =
        |(key, value)| *blake3::Hasher::new().update(key).update(value).finalize().as_bytes();
    let mut ids: Vec<Id> =
        Shape::STANDARD.records(indices).iter().map(hash).map(Id::from_byte_array).collect();
    ids.sort_unstable();
    ids
}

impl Sets {
    pub fn new(drift: Drift) -> Result<Sets> {
        Sets::with_timestamp(drift, 0)
    }

    /// Sets whose differences are later than all that they share, and so lie together at the end
    /// of Negentropy's order. That is its best case.
    pub fn recent(drift: Drift) -> Result<Sets> {
        Sets::with_timestamp(drift, 1)
    }

    /// The differences get `timestamp`, and the shared items zero.
    fn with_timestamp(drift: Drift, timestamp: u64) -> Result<Sets> {
        let shared = sorted_ids(0..drift.shared);
        let only = [0, 1].map(|side| sorted_ids(drift.only(side)));
        let mut sides = [NegentropyStorageVector::new(), NegentropyStorageVector::new()];
        for (side, only) in sides.iter_mut().zip(&only) {
            shared.iter().try_for_each(|&id| side.insert(0, id))?;
            only.iter().try_for_each(|&id| side.insert(timestamp, id))?;
            side.seal()?;
        }
        Ok(Sets { sides, only })
    }

    /// Finds the differences and checks them.
    pub fn diff(&self) -> Result<Cost> {
        let (mut have, mut need) = (Vec::new(), Vec::new());
        let (mut bytes, mut round_trips) = (0, 0);
        let ((), seconds) = timed(|| -> Result<()> {
            let mut client = Negentropy::borrowed(&self.sides[0], 0)?;
            let mut server = Negentropy::borrowed(&self.sides[1], 0)?;
            let mut next = Some(client.initiate()?);
            while let Some(query) = next {
                let reply = server.reconcile(&query)?;
                bytes += (query.len() + reply.len()) as u64;
                round_trips += 1;
                next = client.reconcile_with_ids(&reply, &mut have, &mut need)?;
            }
            Ok(())
        })?;
        have.sort_unstable();
        need.sort_unstable();
        ensure!([have, need] == self.only, "Negentropy found other differences than there are");
        Ok(Cost { seconds, bytes, round_trips })
    }
}
