//! What each side has done so far, and the message that ends a turn and tells the peer of it.
//!
//! A side counts a record only once it is durable, so the end of a turn acknowledges all that came
//! before it.

use rangekv_reconcile::codec::{Input, put_string, put_varint};
use rangekv_reconcile::{MAX_ITEM_BYTES, Violation};

use super::terms::Terms;
use super::wire::Protocol;
use crate::record::{HoldReason, RecordRef, Version};
use crate::report::{FutureHorizon, HeldBack, LostGrant, MAX_LISTED, Report, Side, Stranded};
use crate::store::replica::{Applied, Hold, MAX_MESSAGE_BYTES, item_of, split_item};

pub(super) const MAX_END_BYTES: usize =
    64 + MAX_LISTED * (3 * (MAX_ITEM_BYTES + 16) + MAX_MESSAGE_BYTES + 2);

const FUTURE_RECORD: u8 = 0;
const LATE_RECORD: u8 = 1;
const FUTURE_HORIZON: u8 = 2;
/// A late record of the sender's own, which its receiver is left holding back.
const UNSETTLED_RECORD: u8 = 3;
/// This and the next are only in protocol 2.
const STRANDED_RECORD: u8 = 4;
const STRANDED_COUNT: u8 = 5;
/// This and the next are only in protocol 3, and have a message.
const REJECTED_RECORD: u8 = 6;
/// One that a check has failed on.
const UNJUDGED_RECORD: u8 = 7;
/// How many records the initiator does not send, as they have been rejected before.
const WITHHELD_COUNT: u8 = 8;

/// How a turn ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// The sync is over.
    Final,
    /// The peer is to take a turn.
    Reply,
    /// The peer is to take a turn, and the sender has more to send after it.
    More,
    /// The answerer has finished, and the initiator is to end the sync or compare again.
    Settled,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// Here and there. Of the peer's counts, only those in an end of turn are known.
    pub ours: Applied,
    theirs: Report,
    held: [Vec<HeldBack>; 2],
    horizons: [Vec<FutureHorizon>; 2],
    /// How many of our records were not sent, as the peer has rejected them before, and the first.
    withheld: (u64, Vec<HeldBack>),
    /// How many of those the initiator has found by its last turn, as the answerer is told.
    pub told_withheld: u64,
    /// Whether the peer knows the notice of a rejection.
    pub tells_rejections: bool,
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
    pub fn hold_back(&mut self, tree: &[u8], key: &[u8], version: Version, hold: Hold) {
        self.ours.report.held_back += 1;
        let code = match hold.reason {
            HoldReason::Late => LATE_RECORD,
            HoldReason::Rejected if self.tells_rejections && hold.is_verdict => REJECTED_RECORD,
            HoldReason::Rejected if self.tells_rejections => UNJUDGED_RECORD,
            // An older release keeps such a record, reports it, and advises nothing that loses it.
            HoldReason::Future | HoldReason::Rejected => FUTURE_RECORD,
        };
        if self.held[Side::Here as usize].len() < MAX_LISTED {
            self.put_notice(code, tree, key, version);
            if code >= REJECTED_RECORD {
                put_string(
                    &mut self.notices,
                    hold.message.as_deref().unwrap_or_default().as_bytes(),
                );
            }
            self.held[Side::Here as usize].push(listed(Side::Here, (tree, key, version), hold));
        }
    }

    /// For a peer that runs no code, and so cannot say that it holds a record back.
    pub fn hold_back_there(&mut self, ours: RecordRef<'_>, reason: HoldReason) {
        let code = if reason == HoldReason::Late { LATE_RECORD } else { FUTURE_RECORD };
        self.theirs.held_back += 1;
        self.list(Side::There, code, ours.tree, ours.key, ours.version);
    }

    /// Nor that it has a record which is stranded.
    pub fn strand_there(&mut self, theirs: RecordRef<'_>) {
        self.theirs.stranded += 1;
        self.list(Side::There, STRANDED_RECORD, theirs.tree, theirs.key, theirs.version);
    }

    /// Notes a record of ours that is not sent, as the peer has rejected it before.
    pub fn withhold(&mut self, ours: RecordRef<'_>, message: &str) {
        self.withheld.0 += 1;
        let place = (ours.tree, ours.key, ours.version);
        if self.withheld.1.len() < MAX_LISTED {
            self.withheld.1.push(listed(Side::There, place, Hold::rejected(message, true)));
        }
    }

    /// Our records that the peer has been sent and has rejected, as far as it has listed them.
    pub fn verdicts(&self) -> impl Iterator<Item = &HeldBack> {
        self.held[Side::There as usize].iter().filter(|held| held.is_verdict)
    }

    /// Whether either side has rejected a record since the comparison began.
    pub fn has_new_rejections(&self) -> bool {
        self.held.iter().flatten().any(|held| held.reason == HoldReason::Rejected)
    }

    /// Whether the peer lacks a record of ours because it has rejected it.
    pub fn has_rejections(&self) -> bool {
        let is_rejected = |held: &HeldBack| held.reason == HoldReason::Rejected;
        self.withheld.0 > 0 || self.held[Side::There as usize].iter().any(is_rejected)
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
        (self.held, self.withheld, self.stranded, self.notices) = Default::default();
    }

    /// Has the next end of turn tell the answerer how many records are withheld by now.
    pub fn tell_withheld(&mut self, records: u64) {
        if std::mem::replace(&mut self.told_withheld, records) != records && self.tells_rejections {
            self.notices.push(WITHHELD_COUNT);
            put_varint(&mut self.notices, records);
        }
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
        let endings = [Ending::Final, Ending::Reply, Ending::More, Ending::Settled];
        let ending = *endings.get(usize::from(input.byte("end of turn")?)).ok_or(malformed)?;
        let Report { received, held_back, late_kept, late_dropped, .. } = &mut self.theirs;
        for count in [received, held_back, late_kept, late_dropped] {
            *count = input.varint("end of turn")?;
        }
        while !input.is_empty() {
            let code = input.byte("notice")?;
            if (code >= STRANDED_RECORD && protocol == Protocol::One)
                || (code >= REJECTED_RECORD && protocol < Protocol::Three)
            {
                return Err(malformed);
            }
            if code == STRANDED_COUNT {
                self.theirs.stranded = input.varint("notice")?;
                continue;
            } else if code == WITHHELD_COUNT {
                self.told_withheld = input.varint("notice")?;
                continue;
            }
            let (tree, key) = split_item(input.string(MAX_ITEM_BYTES, "notice")?)?;
            let version = Version::from_micros(input.varint("notice")?);
            let held = &mut self.held[Side::There as usize];
            if matches!(code, REJECTED_RECORD | UNJUDGED_RECORD) && held.len() < MAX_LISTED {
                let message = String::from_utf8_lossy(input.string(MAX_MESSAGE_BYTES, "notice")?);
                let hold = Hold::rejected(&message, code == REJECTED_RECORD);
                held.push(listed(Side::There, (tree, key, version), hold));
            } else if !self.list(Side::There, code, tree, key, version) {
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
        self.theirs.held_back.saturating_add(self.withheld.0)
    }

    pub fn report(&self, terms: &Terms) -> Report {
        let (ours, theirs) = (&self.ours.report, &self.theirs);
        Report {
            sent: theirs.received,
            held_back: ours.held_back.saturating_add(self.held_there()),
            held: self
                .held
                .iter()
                .flatten()
                .chain(
                    self.withheld.1.iter().take(MAX_LISTED - self.held[Side::There as usize].len()),
                )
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
            self.put_notice(code, tree, key, version);
        }
    }

    fn put_notice(&mut self, code: u8, tree: &[u8], key: &[u8], version: Version) {
        self.notices.push(code);
        put_string(&mut self.notices, &item_of(tree, key));
        put_varint(&mut self.notices, version.as_micros());
    }

    /// Adds a notice to its list in the report, unless that is full or there is no such list.
    fn list(&mut self, side: Side, code: u8, tree: &[u8], key: &[u8], version: Version) -> bool {
        let (held, horizons) = (&mut self.held[side as usize], &mut self.horizons[side as usize]);
        let record = |reason: HoldReason| listed(side, (tree, key, version), reason.into());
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

fn listed(side: Side, (tree, key, version): (&[u8], &[u8], Version), hold: Hold) -> HeldBack {
    let (Hold { reason, message, is_verdict }, tree, key) = (hold, tree.into(), key.into());
    HeldBack { tree, key, version, reason, side, can_drop: false, message, is_verdict }
}
