//! How a mirror names its own arrivals, whose keys the source may have or not.
//!
//! The start of a key will do, if no other key of the mirror's has it: whatever else the source has
//! under that start, the mirror lacks anyway.

use rangekv_reconcile::codec::{Input, put_bound};
use rangekv_reconcile::{Set, Violation};

use crate::error::Result;
use crate::store::Prefix;
use crate::store::replica::{Forest, ToSpan};

const START: u8 = 0;
const WHOLE: u8 = 1;

/// Of the records of these `ranks`, which ascend.
pub(super) fn encode(forest: &mut Forest, ranks: &[u64]) -> Result<Vec<u8>> {
    let (mut body, mut previous) = (Vec::new(), Vec::new());
    for &rank in ranks {
        let Some(item) = forest.record(rank)?.map(|record| record.item.to_vec()) else { continue };
        // It has at least the tree's name.
        let mut shared = usize::from(item[0]);
        for neighbour in [rank.checked_sub(1), Some(rank + 1)].into_iter().flatten() {
            let other = forest.record(neighbour)?.map_or(&[][..], |record| record.item);
            shared =
                shared.max(item.iter().zip(other).take_while(|(one, other)| one == other).count());
        }
        let (start, form) =
            item.get(..shared + 2).map_or((&item[..], WHOLE), |start| (start, START));
        put_bound(&mut body, &mut previous, start);
        body.push(form);
    }
    Ok(body)
}

/// The ranks of our records that the peer may mean, unless they are more than `most`.
pub(super) fn find(forest: &mut Forest, body: &[u8], most: usize) -> Result<Option<Vec<u64>>> {
    let (mut input, mut start, mut all) = (Input(body), Vec::new(), Vec::new());
    while !input.is_empty() {
        if !input.bound(&mut start)? {
            return Err(Violation::OutOfOrder.into());
        }
        let end = match input.byte("mention")? {
            START => Prefix(&start).span().to.map(|to| to.into_owned()),
            WHOLE => Some([&start[..], &[0]].concat()),
            _ => return Err(Violation::Malformed("mention").into()),
        };
        let ranks = forest.summarize(&start, end.as_deref(), &mut Vec::new())?;
        if all.len() as u64 + (ranks.end - ranks.start) > most as u64 {
            return Ok(None);
        }
        all.extend(ranks);
    }
    Ok(Some(all))
}
