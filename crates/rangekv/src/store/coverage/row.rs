//! What a tree knows of one range of its keys.

use rangekv_reconcile::codec::{Input, put_varint};

use crate::record::Version;

/// The claim that a store has seen every older record of a range, so that one which it lacks was
/// deleted. It spreads to the stores that receive the range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Horizon {
    /// Older tombstones are gone, and older records are held back.
    pub at: Version,
    /// Up to this version, which is no later, the claim comes from a full replica that has dropped
    /// tombstones. Only that much of it can make a peer drop a record.
    pub firm: Version,
}

/// Why a store may lack records of a range, as it tells a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lack {
    #[default]
    Nothing,
    LeftOut,
    Forgotten,
    /// To damage. None of them has a higher version.
    Lost(Version),
}

/// Whether a store holds all of a range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Fill {
    /// Nothing is known against it, as on a new store, or on a hub whose clients each sync a part.
    #[default]
    Assumed,
    /// A sync has brought it all that a peer has there, and that peer knew of no lack.
    Full,
    /// The store's last sync only sent there. It may be the one writer of the range, or one of many,
    /// so its horizon spreads and is not firm.
    Sending,
    /// The store's own syncs leave the range out, or have not finished filling it. No sync has
    /// brought a record there `since` this time.
    LeftOut {
        since: Version,
    },
    Forgot(Forgetting),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Forgetting {
    /// Its place among the store's forgettings, by which a sync notices one that came meanwhile.
    pub number: u64,
    /// The range is short until it has so many records again.
    pub records: u64,
    /// No forgotten record has a higher version.
    pub newest: Version,
    /// Whether they went to damage, so that no count shows that they are back.
    pub is_loss: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Row {
    pub horizon: Horizon,
    /// Tombstones up to this version were dropped with no firm claim. It only holds older records
    /// back here: it does not spread, and a peer's older tombstone is stored again.
    pub weak: Version,
    pub fill: Fill,
}

impl Horizon {
    /// What either claims.
    pub fn raised(&self, other: &Self) -> Self {
        Self { at: self.at.max(other.at), firm: self.firm.max(other.firm) }
    }

    /// What both claim.
    pub fn lowered(self, limit: Self) -> Self {
        Self { at: self.at.min(limit.at), firm: self.firm.min(limit.firm) }
    }
}

impl Fill {
    pub fn lack(self) -> Lack {
        match self {
            Self::Assumed | Self::Full | Self::Sending => Lack::Nothing,
            Self::LeftOut { .. } => Lack::LeftOut,
            Self::Forgot(Forgetting { is_loss: true, newest, .. }) => Lack::Lost(newest),
            Self::Forgot(_) => Lack::Forgotten,
        }
    }

    pub fn forgetting(self) -> Option<Forgetting> {
        if let Self::Forgot(forgetting) = self { Some(forgetting) } else { None }
    }

    /// For a range that a sync leaves out, or has begun to fill.
    pub fn left_out(self, since: Version) -> Self {
        if self.lack() == Lack::Nothing { Self::LeftOut { since } } else { self }
    }
}

impl Forgetting {
    pub fn and(self, other: Self) -> Self {
        Self {
            number: self.number.max(other.number),
            records: self.records.saturating_add(other.records),
            newest: self.newest.max(other.newest),
            is_loss: self.is_loss || other.is_loss,
        }
    }
}

impl Row {
    /// A live record that is older than this is held back, if the store lacks its key.
    pub fn late_before(&self) -> Version {
        self.horizon.at.max(self.weak)
    }

    /// Without a weak horizon that the firm one makes needless, so that equal claims are equal rows.
    pub fn tidy(self) -> Self {
        Self { weak: if self.weak > self.horizon.firm { self.weak } else { Version::MIN }, ..self }
    }

    /// With no horizon later than `limit`'s.
    pub fn lowered(self, limit: Horizon) -> Self {
        Self { horizon: self.horizon.lowered(limit), weak: self.weak.min(limit.at), ..self }.tidy()
    }

    /// One row for the ranges of two. It claims only what both do, and holds back what either does.
    pub fn merged(self, other: Self) -> Self {
        let fill = match (self.fill, other.fill) {
            (Fill::Forgot(one), Fill::Forgot(other)) => Fill::Forgot(one.and(other)),
            (one, other) if one == other => one,
            (fill @ Fill::Forgot(_), _) | (_, fill @ Fill::Forgot(_)) => fill,
            (one, other) if one.lack() == Lack::Nothing && other.lack() == Lack::Nothing => {
                if [one, other].contains(&Fill::Sending) { Fill::Sending } else { Fill::Assumed }
            }
            _ => Fill::LeftOut { since: Version::MIN },
        };
        let weak = self.late_before().max(other.late_before());
        Self { weak, fill, ..self.lowered(other.horizon) }.tidy()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut numbers =
            [self.horizon.at, self.horizon.firm, self.weak].map(Version::as_micros).to_vec();
        match self.fill {
            Fill::Assumed => numbers.push(0),
            Fill::Full => numbers.push(1),
            Fill::Sending => numbers.push(5),
            Fill::LeftOut { since } => numbers.extend([2, since.as_micros()]),
            Fill::Forgot(Forgetting { number, records, newest, is_loss }) => {
                numbers.extend([3 + u64::from(is_loss), newest.as_micros(), number, records]);
            }
        }
        let mut bytes = Vec::new();
        numbers.into_iter().for_each(|number| put_varint(&mut bytes, number));
        bytes
    }

    /// A fill that this release does not know counts as left out.
    pub fn decode(bytes: &[u8]) -> Self {
        let mut input = Input(bytes);
        let [at, firm, weak, fill, version, number, records] =
            std::array::from_fn(|_| input.varint("row").unwrap_or_default());
        let [at, firm, weak, version] = [at, firm.min(at), weak, version].map(Version::from_micros);
        let fill = match fill {
            0 => Fill::Assumed,
            1 => Fill::Full,
            5 => Fill::Sending,
            3 | 4 => {
                Fill::Forgot(Forgetting { number, records, newest: version, is_loss: fill == 4 })
            }
            _ => Fill::LeftOut { since: version },
        };
        Self { horizon: Horizon { at, firm }, weak, fill }
    }
}

/// One row, for showing.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coverage {
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
    pub horizon: Option<Version>,
    pub firm: Option<Version>,
    pub weak: Option<Version>,
    /// `assumed`, `full`, `sending`, `left_out`, `forgotten` or `lost`.
    pub fill: &'static str,
}

impl Coverage {
    pub(super) fn new(from: &[u8], to: Option<&[u8]>, row: &Row) -> Self {
        let [horizon, firm, weak] = [row.horizon.at, row.horizon.firm, row.weak]
            .map(|at| (at > Version::MIN).then_some(at));
        let fill = match row.fill.lack() {
            Lack::Nothing if row.fill == Fill::Full => "full",
            Lack::Nothing if row.fill == Fill::Sending => "sending",
            Lack::Nothing => "assumed",
            Lack::LeftOut => "left_out",
            Lack::Forgotten => "forgotten",
            Lack::Lost(_) => "lost",
        };
        Self { from: from.to_vec(), to: to.map(<[u8]>::to_vec), horizon, firm, weak, fill }
    }
}
