//! The library's reports as dicts and tuples, of which `_reports.py` makes its classes. A tuple has
//! its class's fields in order.

use pyo3::prelude::*;
use pyo3::types::PyDict;
use rangekv::{
    ArchiveCheck, AuditEntry, Change, ClientStatus, Damage, DiffReport, Difference, DifferenceKind,
    Event, FollowStatus, HeldBack, HoldReason, Progress, PruneReport, PurgeReport, Repairs,
    Replaced, Report, RestoreKind, RestoreReport, Side, Version,
};

pub type Fields<'py> = Bound<'py, PyDict>;
pub type ChangeRow = (Vec<u8>, Vec<u8>, u64, Option<Vec<u8>>, bool);
pub type DamageRow = (Option<Vec<u8>>, bool, Vec<u8>, Option<Vec<u8>>, String);
pub type EventRow = (&'static str, Option<Vec<u8>>, Option<Vec<u8>>);
pub type PurgeRow = (u64, Vec<Vec<u8>>, u64, u64);
type AuditRow<'a> =
    (Option<&'a str>, &'a [u8], &'a [u8], u64, bool, Option<&'static str>, Option<&'a str>);
type HeldRow<'a> = (&'a [u8], &'a [u8], u64, &'static str, &'static str, bool, Option<&'a str>);
type ReplacedRow<'a> = (&'a [u8], &'a [u8], u64, &'a [u8], bool, bool);
type DifferenceRow<'a> =
    (&'a [u8], &'a [u8], &'static str, Option<u64>, Option<u64>, Option<&'static str>);

/// A dict of some fields of `$from`, under their own names.
macro_rules! fields {
    ($py:expr, $from:expr, $($field:ident)*) => {{
        let fields = PyDict::new($py);
        $(fields.set_item(stringify!($field), $from.$field)?;)*
        fields
    }};
}

fn side(side: Side) -> &'static str {
    if side == Side::Here { "here" } else { "there" }
}

fn reason(reason: HoldReason) -> &'static str {
    match reason {
        HoldReason::Late => "late",
        HoldReason::Future => "future",
        _ => "rejected",
    }
}

fn held(it: &HeldBack) -> HeldRow<'_> {
    let (version, message) = (it.version.as_micros(), it.message.as_deref());
    (&it.tree, &it.key, version, reason(it.reason), side(it.side), it.can_drop, message)
}

pub fn sync<'py>(py: Python<'py>, report: &Report) -> PyResult<Fields<'py>> {
    let fields = fields!(py, report,
        sent received held_back replaced removed evicted stranded unsent late_kept late_dropped
        reverted healed bytes_sent bytes_received round_trips elapsed);
    let stranded = (report.stranded_records.iter())
        .map(|it| (&*it.tree, &*it.key, it.version.as_micros(), side(it.side), it.is_firm));
    let horizons =
        report.future_horizons.iter().map(|it| (&*it.tree, it.horizon.as_micros(), side(it.side)));
    let lost = (report.lost_grants.iter())
        .map(|it| (it.tree.as_deref(), &*it.from, it.to.as_deref(), it.read, it.write));
    fields.set_item("lost_grants", lost.collect::<Vec<_>>())?;
    for (name, records) in [("held", &report.held), ("reverted_records", &report.reverted_records)]
    {
        fields.set_item(name, records.iter().map(held).collect::<Vec<_>>())?;
    }
    fields.set_item("stranded_records", stranded.collect::<Vec<_>>())?;
    fields.set_item("future_horizons", horizons.collect::<Vec<_>>())?;
    Ok(fields)
}

pub fn diff<'py>(py: Python<'py>, report: &DiffReport) -> PyResult<Fields<'py>> {
    let fields = fields!(py, report,
        only_here only_there different version_only bytes_sent bytes_received round_trips elapsed);
    fields
        .set_item("differences", report.differences.iter().map(difference).collect::<Vec<_>>())?;
    Ok(fields)
}

pub fn repairs(py: Python<'_>, repairs: Repairs) -> PyResult<Fields<'_>> {
    let fields = fields!(py, repairs, bytes_sent bytes_received);
    for (name, ranges) in [("repaired", repairs.repaired), ("lost", repairs.lost)] {
        fields.set_item(name, ranges.into_iter().map(damage).collect::<Vec<_>>())?;
    }
    Ok(fields)
}

pub fn restore<'py>(py: Python<'py>, report: &RestoreReport) -> PyResult<Fields<'py>> {
    Ok(fields!(py, report, written deleted kept overtaken postdated missed_latest))
}

pub fn archive_check<'py>(py: Python<'py>, check: &ArchiveCheck) -> PyResult<Fields<'py>> {
    let fields = fields!(py, check, is_latest_whole states lost_states proved_ranges);
    fields.set_item("damaged", crate::convert::damaged_files(&check.damaged))?;
    fields.set_item("bytes_read", check.bytes)?;
    Ok(fields)
}

pub fn prune<'py>(py: Python<'py>, report: &PruneReport) -> PyResult<Fields<'py>> {
    let fields = fields!(py, report, removed_files removed_bytes written_bytes);
    fields.set_item("oldest", report.oldest.map(Version::as_micros))?;
    Ok(fields)
}

pub fn restore_kind(kind: RestoreKind) -> &'static str {
    match kind {
        RestoreKind::Add => "add",
        RestoreKind::Replace => "replace",
        RestoreKind::Rewrite => "rewrite",
        RestoreKind::Delete => "delete",
        RestoreKind::Overtaken => "overtaken",
        _ => "keep",
    }
}

pub fn status<'py>(py: Python<'py>, status: &FollowStatus) -> PyResult<Fields<'py>> {
    let fields = fields!(py, status,
        first_sync_done lag repeats_syncs sent received held_back bytes_sent bytes_received
        refused_deletes unsent);
    fields.set_item("state", status.state.to_string())?;
    fields.set_item("last_error", status.last_error.as_deref().map(crate::error::describe))?;
    Ok(fields)
}

pub fn client<'py>(py: Python<'py>, client: &ClientStatus) -> PyResult<Fields<'py>> {
    let fields = fields!(py, client, is_following held_back);
    fields.set_item("name", &client.name)?;
    fields.set_item("last_contact", client.last_contact.map(Version::as_micros))?;
    fields.set_item("last_sync", client.last_sync.map(Version::as_micros))?;
    fields.set_item("last_pull", client.last_pull.map(Version::as_micros))?;
    fields.set_item("release", &client.release)?;
    fields.set_item("address", &client.address)?;
    fields.set_item("secret_file", &client.secret_file)?;
    fields.set_item("held", client.held.iter().map(held).collect::<Vec<_>>())?;
    Ok(fields)
}

pub fn difference(it: &Difference) -> DifferenceRow<'_> {
    let kind = match it.kind {
        DifferenceKind::OnlyHere => "only_here",
        DifferenceKind::OnlyThere => "only_there",
        DifferenceKind::VersionOnly => "version_only",
        _ => "different",
    };
    let [here, there] = [it.here, it.there].map(|version| version.map(Version::as_micros));
    (&it.tree, &it.key, kind, here, there, it.winner.map(side))
}

pub fn progress(it: &Progress) -> (u64, u64, u64, u64, u64, Option<u64>) {
    (
        it.records,
        it.records_expected,
        it.bytes_sent,
        it.bytes_received,
        it.round_trips,
        it.place_in_queue,
    )
}

pub fn replaced(records: &[Replaced]) -> Vec<ReplacedRow<'_>> {
    records
        .iter()
        .map(|it| {
            (&*it.tree, &*it.key, it.version.as_micros(), &*it.value, it.is_reverted, it.is_delete)
        })
        .collect()
}

pub fn audit_entry(it: &AuditEntry) -> AuditRow<'_> {
    let (client, version) = (it.client.as_deref(), it.version.as_micros());
    (
        client,
        &it.tree,
        &it.key,
        version,
        it.is_delete,
        it.refused.map(reason),
        it.message.as_deref(),
    )
}

pub fn change(it: &Change) -> ChangeRow {
    let value = it.value.as_deref().map(<[u8]>::to_vec);
    (it.tree.to_vec(), it.key.to_vec(), it.version.as_micros(), value, it.is_document)
}

pub fn purge(it: PurgeReport) -> PurgeRow {
    (it.dropped, it.skipped_trees, it.dropped_weakly, it.kept)
}

pub fn damage(it: Damage) -> DamageRow {
    (it.tree, it.local, it.from, it.to, it.detail)
}

/// `None` stands for a goal that was reached.
pub fn event(event: Option<Event>) -> EventRow {
    match event {
        Some(Event::Insert { key, value, .. }) => {
            ("insert", Some(key.to_vec()), Some(value.to_vec()))
        }
        Some(Event::Remove { key, .. }) => ("remove", Some(key.to_vec()), None),
        Some(Event::Evict { key, .. }) => ("evict", Some(key.to_vec()), None),
        Some(Event::DropTree) => ("drop_tree", None, None),
        Some(_) => ("lagged", None, None),
        None => ("done", None, None),
    }
}
