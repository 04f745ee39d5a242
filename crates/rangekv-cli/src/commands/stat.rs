//! `stat`: what a range holds, from labels alone, and facts about its tree and file.

use std::path::PathBuf;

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
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Stat {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let bounds = self.scope.bounds(globals)?;
        let store = globals.open_read_only(&self.store)?;
        let snapshot = self.tree.snapshot(&store)?;
        let rangekv::Summary { records, tombstones, fingerprint, .. } =
            snapshot.summary(bounds.range())?;
        let (file_bytes, scheme) = (store.file_bytes()?, store.scheme().name());
        let named_trees = snapshot.tree_names()?.iter().filter(|name| !name.is_empty()).count();
        let (horizon, merge) = (snapshot.horizon(), snapshot.merge_name());
        if self.json {
            let horizon = horizon.map_or("null".into(), |version| version.to_string());
            let merge = merge.map_or("null".into(), |name| json::string(&name));
            return output::print(format_args!(
                "{{\"records\":{records},\"tombstones\":{tombstones},\"fingerprint\":\"{fingerprint}\",\
                 \"file_bytes\":{file_bytes},\"scheme\":\"{scheme}\",\"named_trees\":{named_trees},\
                 \"horizon\":{horizon},\"merge\":{merge}}}"
            ));
        }
        let facts = [
            ("records", Some(records.to_string())),
            ("tombstones", Some(tombstones.to_string())),
            ("fingerprint", Some(fingerprint.to_string())),
            ("file size", Some(output::size(file_bytes))),
            ("scheme", Some(scheme.into())),
            ("named trees", (named_trees > 0).then(|| named_trees.to_string())),
            ("horizon", horizon.map(time::show)),
            ("merge", merge.map(|name| escape::line(name.as_bytes()))),
        ];
        let lines =
            facts.into_iter().filter_map(|(name, fact)| Some(format!("{name:<13}{}", fact?)));
        output::print(lines.collect::<Vec<_>>().join("\n"))
    }
}
