//! Counts what an import did, so that nothing surprising about it goes unsaid.

use rangekv::{RefreshReport, Version};

use super::record::Record;
use crate::args::time;
use crate::output::count;

#[derive(Default)]
pub struct Tally {
    rows: u64,
    /// Rows in the form that `export` writes.
    exported: u64,
    nulls: u64,
    /// Rows that did not beat the record in the store.
    beaten: u64,
    latest: Option<Version>,
    horizon: Option<Version>,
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
    pub fn new(horizon: Option<Version>) -> Self {
        Self { horizon, ..Self::default() }
    }

    pub fn add(&mut self, record: &Record<'_>, version: Option<Version>, stands: bool) {
        self.rows += 1;
        self.exported += u64::from(record.exported);
        self.nulls += u64::from(record.null);
        self.beaten += u64::from(!stands);
        let is_old = version.is_some() && version < self.horizon;
        self.late += u64::from(is_old && stands && record.value.is_some());
        self.latest = self.latest.max(version);
    }

    /// Takes the counts that a refresh knows only at its end.
    pub fn add_refresh(&mut self, report: RefreshReport) {
        (self.duplicates, self.late, self.refresh) = (report.repeated, report.late, Some(report));
    }

    /// The number of distinct keys.
    pub fn records(&self) -> u64 {
        self.rows.saturating_sub(self.duplicates)
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let rows = |number| count(number, "row");
        let whole = self.rows - self.exported;
        let lost = self.refresh.map_or(0, |report| report.lost);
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
