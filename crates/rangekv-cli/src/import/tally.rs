//! Counts what an import did, so that nothing surprising about it goes unsaid.

use rangekv::{RefreshReport, Snapshot, Version};

use super::record::Record;
use crate::args::time;
use crate::coverage::Ranges;
use crate::error::Result;
use crate::json;
use crate::output::count;

/// What became of a row, as far as is known when it is read.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Written,
    /// A value was written with a version older than the horizon at its key.
    Late,
    /// The stored record wins, and has the row's value.
    Same,
    /// The stored record wins, and differs.
    Lost,
}

/// A tree as it was before the import.
pub struct Before {
    pub name: Vec<u8>,
    pub snapshot: Snapshot,
    ranges: Ranges,
    merges: bool,
}

impl Before {
    pub fn of(store: &Snapshot, name: &[u8]) -> Result<Self> {
        let snapshot = store.open_tree(name)?;
        let (ranges, merges) = (Ranges::of(store, name)?, snapshot.merge_name().is_some());
        Ok(Self { name: name.to_vec(), snapshot, ranges, merges })
    }

    /// The fate of a row of this tree, given whether its write `stands`.
    pub fn fate(
        &self,
        record: &Record<'_>,
        version: Option<Version>,
        stands: bool,
    ) -> Result<Fate> {
        if stands {
            let is_old = version.is_some() && version < self.ranges.horizon_at(&record.key);
            return Ok(if is_old && record.value.is_some() { Fate::Late } else { Fate::Written });
        }
        let is_same = self.merges
            || match (self.snapshot.get(&record.key)?.as_deref(), record.value.as_deref()) {
                (Some(old), Some(new)) if self.snapshot.holds_documents() => {
                    old == new || json::are_same_object(old, new)
                }
                (old, new) => old == new,
            };
        Ok(if is_same { Fate::Same } else { Fate::Lost })
    }
}

#[derive(Default)]
pub struct Tally {
    rows: u64,
    /// Rows in the form that `export` writes.
    exported: u64,
    nulls: u64,
    /// Rows that did not beat the record in the store.
    beaten: u64,
    latest: Option<Version>,
    /// Those of them that differ from it.
    lost: u64,
    /// Values written with a version older than the horizon.
    late: u64,
    /// Rows that a later row with the same key replaced.
    pub duplicates: u64,
    /// Whether a version looked like seconds or milliseconds.
    pub doubtful_unit: bool,
    /// The place of a last line that was cut short.
    pub cut_line: Option<String>,
    /// What became of the keys, if the rows were compared with the store.
    pub refresh: Option<RefreshReport>,
}

impl Tally {
    /// For records that were copied, and not read as rows.
    pub fn of_records(rows: u64) -> Self {
        Self { rows, ..Self::default() }
    }

    pub fn add(&mut self, record: &Record<'_>, version: Option<Version>, fate: Fate) {
        self.rows += 1;
        self.exported += u64::from(record.exported);
        self.nulls += u64::from(record.null);
        self.beaten += u64::from(matches!(fate, Fate::Same | Fate::Lost));
        self.lost += u64::from(fate == Fate::Lost);
        self.late += u64::from(fate == Fate::Late);
        self.latest = self.latest.max(version);
    }

    /// Takes the counts that a refresh knows only at its end.
    pub fn add_refresh(&mut self, report: RefreshReport) {
        (self.duplicates, self.late, self.lost) = (report.repeated, report.late, report.lost);
        self.refresh = Some(report);
    }

    /// The same for a refresh of a tree that had no records, and has `live` ones now.
    pub fn add_first_refresh(&mut self, live: u64) {
        let mut report = RefreshReport::default();
        (report.added, report.unchanged) = (live, self.records().saturating_sub(live));
        self.refresh = Some(report);
    }

    /// The number of distinct keys.
    pub fn records(&self) -> u64 {
        self.rows.saturating_sub(self.duplicates)
    }

    /// The counts as a JSON object. Those that only a refresh knows are otherwise null.
    pub fn json(&self) -> String {
        let of = |count: fn(RefreshReport) -> u64| self.refresh.map(count);
        let counts = [
            ("records", Some(self.records())),
            ("added", of(|report| report.added)),
            ("changed", of(|report| report.changed)),
            ("unchanged", of(|report| report.unchanged)),
            ("deleted", of(|report| report.deleted)),
            ("lost", Some(self.lost)),
            ("repeated", Some(self.duplicates)),
            ("late", Some(self.late)),
        ];
        let member = |(name, count): (&str, Option<u64>)| {
            format!("\"{name}\":{}", count.map_or("null".into(), |count| count.to_string()))
        };
        format!("{{{}}}", counts.map(member).join(","))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let rows = |number| count(number, "row");
        let whole = self.rows - self.exported;
        let lost = self.lost;
        [
            (self.rows == 0).then(|| "the input has no rows".into()),
            (self.duplicates > 0).then(|| {
                format!("{} had a duplicate key; the last row for each key stands", rows(self.duplicates))
            }),
            self.cut_line.as_ref().map(|place| {
                format!("{place}: the last line is cut short, as when a sync is killed while it saves, and was skipped")
            }),
            (lost > 0).then(|| {
                format!("the store still differs from the file in {}, where the stored record wins over the version given; give a later --at or later versions, or none", count(lost, "key"))
            }),
            (self.beaten > 0).then(|| {
                format!("{} changed nothing: the store has the same record, or one that wins", rows(self.beaten))
            }),
            (self.late > 0).then(|| {
                format!("{} had a version older than the tree's horizon: such keys may have been deleted since, and peers that lack them will hold them back as late", rows(self.late))
            }),
            (self.exported > 0 && whole > 0).then(|| {
                format!("stored {} whole, as JSON, but only the value of the rest, which are in export form; --value takes one field of all", rows(whole))
            }),
            (self.nulls > 0).then(|| {
                format!("{} had null for a value, which is stored as the text \"null\"", rows(self.nulls))
            }),
            self.doubtful_unit.then(|| {
                "versions were read as microseconds, which puts some in 1970; for seconds or milliseconds give --version-unit".into()
            }),
            self.latest.filter(|latest| time::is_far_ahead(*latest)).map(|latest| {
                format!("versions reach into the future, to {}; peers hold such records back until their time", time::show(latest))
            }),
        ]
        .into_iter()
        .flatten()
    }
}
