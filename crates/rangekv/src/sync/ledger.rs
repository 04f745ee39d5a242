//! What each side has done so far, and the message that ends a turn and tells the peer of it.
//!
//! A side counts a record only once it is durable, so the end of a turn acknowledges all that came
//! before it.

use rangekv_reconcile::codec::{Input, put_string, put_varint};
use rangekv_reconcile::{MAX_ITEM_BYTES, Violation};

use super::terms::Terms;
use super::wire::Protocol;
use crate::record::{HoldReason, Version};
use crate::report::{FutureHorizon, HeldBack, LostGrant, MAX_LISTED, Report, Side, Stranded};
use crate::store::replica::{Applied, item_prefix, split_item};

pub(super) const MAX_END_BYTES: usize = 64 + 3 * MAX_LISTED * (MAX_ITEM_BYTES + 16);

const FUTURE_RECORD: u8 = 0;
const LATE_RECORD: u8 = 1;
const FUTURE_HORIZON: u8 = 2;
/// A late record of the sender's own, which its receiver is left holding back.
const UNSETTLED_RECORD: u8 = 3;
/// This and the next are only in protocol 2.
const STRANDED_RECORD: u8 = 4;
const STRANDED_COUNT: u8 = 5;

/// How a turn ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// The sync is over.
    Final,
    /// The peer is to take a turn.
    Reply,
    /// The peer is to take a turn, and the sender has more to send after it.
    More,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// Here and there. Of the peer's counts, only those in an end of turn are known.
    pub ours: Applied,
    theirs: Report,
    held: [Vec<HeldBack>; 2],
    horizons: [Vec<FutureHorizon>; 2],
    stranded: Vec<Stranded>,
    pub lost_grants: Vec<LostGrant>,
    /// The notices that the peer has not been sent yet.
    notices: Vec<u8>,
    tells_stranded: bool,
    /// The differing records that have been dealt with, in both directions.
    pub records: u64,
    /// The records that were listed as recent, by either side.
    pub listed: u64,
}

impl Ledger {
    pub fn hold_back(&mut self, tree: &[u8], key: &[u8], version: Version, reason: HoldReason) {
        self.ours.report.held_back += 1;
        let code = match reason {
            HoldReason::Future => FUTURE_RECORD,
            HoldReason::Late => LATE_RECORD,
        };
        self.notify(code, tree, key, version);
    }

    /// Notes a late record of ours that we would neither keep nor drop.
    pub fn leave_unsettled(&mut self, tree: &[u8], key: &[u8], version: Version) {
        self.ours.report.held_back += 1;
        self.notify(UNSETTLED_RECORD, tree, key, version);
    }

    /// Notes a record of ours that the sender of a one-way sync lacks, and has purged past.
    pub fn strand(&mut self, tree: &[u8], key: &[u8], version: Version, tell_peer: bool) {
        self.ours.report.stranded += 1;
        self.tells_stranded = tell_peer;
        if tell_peer {
            self.notify(STRANDED_RECORD, tree, key, version);
        } else {
            self.list(Side::Here, STRANDED_RECORD, tree, key, version);
        }
    }

    pub fn refuse_horizon(&mut self, tree: &[u8], horizon: Version) {
        self.notify(FUTURE_HORIZON, tree, &[], horizon);
    }

    /// Forgets the findings that a new comparison will make again. What was written still counts.
    pub fn start_over(&mut self) {
        for report in [&mut self.ours.report, &mut self.theirs] {
            (report.held_back, report.stranded, report.unsent) = (0, 0, 0);
        }
        (self.held, self.stranded, self.notices) = Default::default();
    }

    pub fn encode_end(&mut self, ending: Ending) -> Vec<u8> {
        let mut body = vec![ending as u8];
        let Report { received, held_back, late_kept, late_dropped, stranded, .. } =
            self.ours.report;
        for count in [received, held_back, late_kept, late_dropped] {
            put_varint(&mut body, count);
        }
        body.append(&mut self.notices);
        if self.tells_stranded {
            body.push(STRANDED_COUNT);
            put_varint(&mut body, stranded);
        }
        body
    }

    pub fn decode_end(
        &mut self,
        mut input: Input<'_>,
        protocol: Protocol,
    ) -> Result<Ending, Violation> {
        let malformed = Violation::Malformed("end of turn");
        let endings = [Ending::Final, Ending::Reply, Ending::More];
        let ending = *endings.get(usize::from(input.byte("end of turn")?)).ok_or(malformed)?;
        let Report { received, held_back, late_kept, late_dropped, .. } = &mut self.theirs;
        for count in [received, held_back, late_kept, late_dropped] {
            *count = input.varint("end of turn")?;
        }
        while !input.is_empty() {
            let code = input.byte("notice")?;
            if code >= STRANDED_RECORD && protocol == Protocol::One {
                return Err(malformed);
            }
            if code == STRANDED_COUNT {
                self.theirs.stranded = input.varint("notice")?;
                continue;
            }
            let (tree, key) = split_item(input.string(MAX_ITEM_BYTES, "notice")?)?;
            let version = Version::from_micros(input.varint("notice")?);
            if !self.list(Side::There, code, tree, key, version) {
                return Err(malformed);
            }
        }
        Ok(ending)
    }

    /// How many records have changed the peer, as of its last turn.
    pub fn changes_there(&self) -> u64 {
        self.theirs.received
    }

    /// How many of our records the peer has held back, as of its last turn.
    pub fn held_there(&self) -> u64 {
        self.theirs.held_back
    }

    pub fn report(&self, terms: &Terms) -> Report {
        let (ours, theirs) = (&self.ours.report, &self.theirs);
        Report {
            sent: theirs.received,
            held_back: ours.held_back.saturating_add(theirs.held_back),
            held: self
                .held
                .iter()
                .flatten()
                .map(|it| HeldBack { can_drop: terms.can_drop(it), ..it.clone() })
                .collect(),
            lost_grants: self.lost_grants.clone(),
            late_kept: ours.late_kept.saturating_add(theirs.late_kept),
            late_dropped: ours.late_dropped.saturating_add(theirs.late_dropped),
            stranded: ours.stranded.saturating_add(theirs.stranded),
            stranded_records: self
                .stranded
                .iter()
                .map(|it| Stranded { is_firm: terms.is_firm(it), ..it.clone() })
                .collect(),
            future_horizons: self.horizons.concat(),
            ..ours.clone()
        }
    }

    fn notify(&mut self, code: u8, tree: &[u8], key: &[u8], version: Version) {
        if self.list(Side::Here, code, tree, key, version) {
            self.notices.push(code);
            put_string(&mut self.notices, &[&item_prefix(tree), key].concat());
            put_varint(&mut self.notices, version.as_micros());
        }
    }

    /// Adds a notice to its list in the report, unless that is full or there is no such list.
    fn list(&mut self, side: Side, code: u8, tree: &[u8], key: &[u8], version: Version) -> bool {
        let (held, horizons) = (&mut self.held[side as usize], &mut self.horizons[side as usize]);
        let record = |reason| HeldBack {
            tree: tree.into(),
            key: key.into(),
            version,
            reason,
            side,
            can_drop: false,
        };
        match code {
            FUTURE_RECORD if held.len() < MAX_LISTED => held.push(record(HoldReason::Future)),
            LATE_RECORD if held.len() < MAX_LISTED => held.push(record(HoldReason::Late)),
            UNSETTLED_RECORD if held.len() < MAX_LISTED => {
                held.push(HeldBack { side: side.other(), ..record(HoldReason::Late) });
            }
            STRANDED_RECORD if self.stranded.len() < MAX_LISTED => {
                self.stranded.push(Stranded {
                    tree: tree.into(),
                    key: key.into(),
                    version,
                    side,
                    is_firm: false,
                });
            }
            FUTURE_HORIZON if horizons.len() < MAX_LISTED => {
                horizons.push(FutureHorizon { tree: tree.into(), horizon: version, side });
            }
            _ => return false,
        }
        true
    }
}
