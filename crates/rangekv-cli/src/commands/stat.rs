//! `stat`: what a range holds, from labels alone, and facts about its tree, file and clock.

use std::path::PathBuf;

use rangekv::Clocks;

use super::read::hint_at_named_trees;
use crate::args::{Globals, ScopeFlags, TreeName, time};
use crate::error::Result;
use crate::{escape, json, output};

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
        let (summary, horizon, merge) = if self.all_trees {
            (snapshot.summary_all_trees(bounds.range())?, None, None)
        } else {
            hint_at_named_trees(&self.tree, &snapshot)?;
            (snapshot.summary(bounds.range())?, snapshot.horizon(), snapshot.merge_name())
        };
        let rangekv::Summary { records, tombstones, fingerprint, .. } = summary;
        let (file_bytes, scheme) = (store.file_bytes()?, store.scheme().name());
        let format = store.format()?;
        let named_trees = snapshot.tree_names()?.iter().filter(|name| !name.is_empty()).count();
        let Clocks { store: clock, wall, too_far_ahead, .. } = store.clocks()?;
        if self.json {
            let horizon = horizon.map_or("null".into(), |version| version.to_string());
            let merge = merge.map_or("null".into(), |name| json::string(&name));
            return output::print(format_args!(
                "{{\"records\":{records},\"tombstones\":{tombstones},\"fingerprint\":\"{fingerprint}\",\
                 \"file_bytes\":{file_bytes},\"scheme\":\"{scheme}\",\"named_trees\":{named_trees},\
                 \"horizon\":{horizon},\"merge\":{merge},\"clock\":{clock},\"clock_ahead\":{too_far_ahead},\
                 \"format\":{format}}}"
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
            ("scheme", Some(scheme.into())),
            ("format", Some(format.to_string())),
            ("named trees", (named_trees > 0).then(|| named_trees.to_string())),
            ("horizon", horizon.map(time::show)),
            ("merge", merge.map(|name| escape::line(name.as_bytes()))),
            ("clock", ahead),
        ];
        let lines =
            facts.into_iter().filter_map(|(name, fact)| Some(format!("{name:<13}{}", fact?)));
        output::print(lines.collect::<Vec<_>>().join("\n"))
    }
}
