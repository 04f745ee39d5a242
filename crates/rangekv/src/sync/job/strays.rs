//! Tells the *strays*, whose keys only this side has, from the records that the peer has in another
//! form.
//!
//! A key that both sides have is in both sides' surplus. The peer's record of it comes just before
//! the ranges that show us our surplus, or just after our answer to them. So our surplus waits for
//! one more message of ranges, and what no record has claimed by then is only here.

use crate::error::Result;
use crate::record::Precedence;
use crate::store::replica::Run;
use crate::sync::transfer::Context;

#[derive(Default)]
pub(super) struct Strays {
    surplus: Vec<Run>,
    /// The ranks of our records that were claimed: before the last ranges, and since.
    claimed: [Vec<u64>; 2],
}

impl Strays {
    /// Notes that the peer has the key of our record of this rank.
    pub fn claim(&mut self, rank: u64) {
        self.claimed[1].push(rank);
    }

    /// Likewise for our record of `item`, which it gives if there is one.
    pub fn claim_item(&mut self, context: &mut Context, item: &[u8]) -> Result<Option<Precedence>> {
        let ours = context.forest().find(item)?;
        self.claimed[1].extend(ours.map(|(rank, _)| rank));
        Ok(ours.map(|(_, ours)| ours.precedence()))
    }

    /// Takes the surplus that a message of ranges showed. Gives the ranks in that of the one
    /// before, each with whether its key is only here.
    pub fn advance(&mut self, surplus: Vec<Run>) -> impl Iterator<Item = (u64, bool)> + use<> {
        let mut claimed = self.claimed.concat();
        claimed.sort();
        self.claimed = [std::mem::take(&mut self.claimed[1]), Vec::new()];
        let mut claimed = claimed.into_iter().peekable();
        let settled = std::mem::replace(&mut self.surplus, surplus);
        settled.into_iter().flat_map(|run| run.ranks).map(move |rank| {
            while claimed.next_if(|&other| other < rank).is_some() {}
            (rank, claimed.peek() != Some(&rank))
        })
    }
}
