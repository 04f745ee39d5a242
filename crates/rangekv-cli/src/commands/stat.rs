//! `stat`: what a range holds, from labels alone, and facts about its tree, file and clock.

use std::path::PathBuf;

use indicatif::HumanCount;
use rangekv::{Clocks, Coverage, Version};
use serde_json::Value;

use super::read::hint_at_named_trees;
use crate::args::{Globals, ScopeFlags, TreeName, time};
use crate::coverage::Ranges;
use crate::error::Result;
use crate::{escape, json, output};

/// How many of a tree's ranges are listed. A narrower scope shows the rest.
const RANGES_IN_TEXT: usize = 10;
const RANGES_IN_JSON: usize = 100;

#[derive(clap::Args, Debug)]
pub struct Stat {
    /// The store's file
    store: PathBuf,
    #[command(flatten)]
    scope: ScopeFlags,
    #[command(flatten)]
    tree: TreeName,
    /// Sum over every tree, with one fingerprint that is equal exactly when `diff` finds nothing
    #[arg(long, conflicts_with = "tree")]
    all_trees: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Stat {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let bounds = self.scope.bounds(globals)?;
        let store = globals.open_read_only(&self.store)?;
        let snapshot = self.tree.snapshot(&store)?;
        let table = Ranges::of(&snapshot, self.tree.bytes())?;
        let ranges = if self.all_trees { &[] } else { table.within(&bounds) };
        let (summary, horizon, merge) = if self.all_trees {
            (snapshot.summary_all_trees(bounds.range())?, None, None)
        } else {
            hint_at_named_trees(&self.tree, &snapshot)?;
            (
                snapshot.summary(bounds.range())?,
                table.horizon_within(&bounds),
                snapshot.merge_name(),
            )
        };
        let rangekv::Summary { records, tombstones, fingerprint, .. } = summary;
        let (file_bytes, scheme) = (store.file_bytes()?, store.scheme().name());
        let (format, leftover_bytes) = (store.format()?, store.leftover_bytes()?);
        let encrypted = store.is_encrypted();
        let documents = (!self.all_trees).then(|| snapshot.holds_documents());
        let named_trees = snapshot.tree_names()?.iter().filter(|name| !name.is_empty()).count();
        let Clocks { store: clock, wall, too_far_ahead, .. } = store.clocks()?;
        if self.json {
            let horizon = horizon.map_or("null".into(), |version| version.to_string());
            let merge = merge.map_or("null".into(), |name| json::string(&name));
            let documents = Value::from(documents);
            let range_count = ranges.len();
            let ranges = Value::from_iter(ranges.iter().take(RANGES_IN_JSON).map(range_json));
            return output::print(format_args!(
                "{{\"records\":{records},\"tombstones\":{tombstones},\"fingerprint\":\"{fingerprint}\",\
                 \"file_bytes\":{file_bytes},\"scheme\":\"{scheme}\",\"named_trees\":{named_trees},\
                 \"horizon\":{horizon},\"merge\":{merge},\"clock\":{clock},\"clock_ahead\":{too_far_ahead},\
                 \"format\":{format},\"range_count\":{range_count},\"ranges\":{ranges},\
                 \"leftover_bytes\":{leftover_bytes},\"encrypted\":{encrypted},\"documents\":{documents}}}"
            ));
        }
        let ahead = too_far_ahead.then(|| {
            let [clock, wall] = [clock, wall].map(time::show);
            format!("{clock}, ahead of this machine's {wall}; see `rangekv help repair-clock`")
        });
        let facts = [
            ("records", Some(records.to_string())),
            ("tombstones", Some(tombstones.to_string())),
            ("fingerprint", Some(fingerprint.to_string())),
            ("file size", Some(output::size(file_bytes))),
            ("leftovers", (leftover_bytes > 0).then(|| output::size(leftover_bytes))),
            ("scheme", Some(scheme.into())),
            ("format", Some(format.to_string())),
            ("encrypted", encrypted.then(|| "yes".into())),
            ("named trees", (named_trees > 0).then(|| named_trees.to_string())),
            ("horizon", horizon.map(time::show)),
            ("merge", merge.map(|name| escape::line(name.as_bytes()))),
            ("documents", (documents == Some(true)).then(|| "yes".into())),
            ("clock", ahead),
        ];
        let ranges = range_lines(ranges, globals).into_iter().map(|line| ("range", Some(line)));
        let facts = facts.into_iter().chain(ranges);
        let lines = facts.filter_map(|(name, fact)| Some(format!("{name:<13}{}", fact?)));
        output::print(lines.collect::<Vec<_>>().join("\n"))
    }
}

/// Nothing if the horizon says it all.
fn range_lines(ranges: &[Coverage], globals: &Globals) -> Vec<String> {
    let is_plain = |range: &Coverage| {
        matches!(range.fill, "assumed" | "full" | "sending")
            && range.weak <= range.horizon
            && range.horizon == ranges[0].horizon
    };
    if ranges.iter().all(is_plain) {
        return Vec::new();
    }
    let line = |range: &Coverage| {
        let fill = match range.fill {
            "assumed" => "assumed full",
            "sending" => "only pushed",
            "left_out" => "left out",
            fill => fill,
        };
        let mut line = format!("{}: {fill}", globals.show_range(&range.from, range.to.as_deref()));
        let weak = range.weak.filter(|_| range.weak > range.horizon);
        for (name, version) in [("horizon", range.horizon), ("weak horizon", weak)] {
            line.extend(version.map(|version| format!(", {name} {}", time::show(version))));
        }
        line
    };
    let more = ranges.len().saturating_sub(RANGES_IN_TEXT) as u64;
    let more = (more > 0).then(|| format!("and {} more; --from shows them", HumanCount(more)));
    ranges.iter().take(RANGES_IN_TEXT).map(line).chain(more).collect()
}

fn range_json(range: &Coverage) -> Value {
    let object = serde_json::json!({
        "fill": range.fill,
        "horizon": range.horizon.map(Version::as_micros),
        "firm_horizon": range.firm.map(Version::as_micros),
        "weak_horizon": range.weak.map(Version::as_micros),
    });
    json::with_name(json::with_names(object, &[("from", &range.from)]), "to", range.to.as_deref())
}
