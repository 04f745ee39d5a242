//! `purge`: dropping old tombstones, and telling what could not be claimed or had to stay.

use std::path::PathBuf;

use indicatif::HumanCount;
use rangekv::{PurgeReport, Store, Version};
use serde_json::json;

use super::repair::skipped;
use crate::args::{Bounds, Globals, ScopeFlags, TreeName, parse_time, time};
use crate::clock::warn_of_clock;
use crate::coverage::Ranges;
use crate::error::{Error, Result};
use crate::json::with_names;
use crate::{escape, output, progress};

#[derive(clap::Args, Debug)]
pub struct Purge {
    /// The store's file
    store: PathBuf,
    /// Drop tombstones older than this: RFC 3339, Unix microseconds, or an age such as 30d
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    before: Version,
    #[command(flatten)]
    tree: TreeName,
    /// Purge every tree, except those with a merge function
    #[arg(long, conflicts_with = "tree")]
    all_trees: bool,
    /// Declare that the store has every record that any replica has in the scope; if it has not, peers can lose the others
    #[arg(long)]
    assume_whole: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten, next_help_heading = "Scope of --assume-whole")]
    scope: ScopeFlags,
}

impl Purge {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let whole = self.assumed_whole(globals)?;
        let store = globals.open(&self.store)?;
        self.tree.require(&store)?;
        if let Some(doubt) = time::doubt(self.before) {
            output::warn(format_args!("--before: {doubt}"));
        }
        let names = match self.all_trees {
            true => store.tree_names()?,
            false => vec![self.tree.bytes().to_vec()],
        };
        if let Some(bounds) = whole {
            self.assume(&store, &names, &bounds)?;
        }
        let purge = || match self.all_trees {
            true => store.purge_all_trees(self.before),
            false => store.open_tree(self.tree.bytes())?.purge_and_report(self.before),
        };
        let report = match progress::during("purging", purge) {
            Err(rangekv::Error::FutureHorizon { now, .. }) => return Err(self.in_the_future(now)),
            purged => purged?,
        };
        warn_of_clock(&store);
        for name in names.iter().filter(|name| !report.skipped_trees.contains(name)) {
            self.warn_of_forgotten(&store, name)?;
        }
        output::print(if self.json {
            self.as_json(&report, globals)
        } else {
            self.as_text(&report)
        })
    }

    /// The scope of `--assume-whole`, if that is given.
    fn assumed_whole(&self, globals: &Globals) -> Result<Option<Bounds>> {
        let bounds = self.scope.bounds(globals)?;
        match (self.assume_whole, self.scope.are_given()) {
            (false, true) => Err(Error::new("a purge covers every key of a tree")
                .hint("leave out --prefix, --from and --to")),
            // An unset variable in a script gives an empty one.
            (true, true) if bounds.is_everything() => {
                Err(Error::new("the scope is empty, and would cover every key")
                    .hint("give --prefix, --from or --to a key"))
            }
            (is_assumed, _) => Ok(is_assumed.then_some(bounds)),
        }
    }

    /// The assumption is a commit of its own, so none is made for a purge that will be refused.
    fn assume(&self, store: &Store, names: &[Vec<u8>], bounds: &Bounds) -> Result<()> {
        let now = store.clocks()?.wall;
        if self.before > now {
            return Err(self.in_the_future(now));
        }
        for name in names {
            let tree = store.open_tree(name)?;
            if tree.snapshot()?.merge_name().is_none() {
                tree.assume_whole(bounds.range())?;
            }
        }
        Ok(())
    }

    fn in_the_future(&self, now: Version) -> Error {
        let [before, now] = [self.before, now].map(time::show);
        Error::new(format!("--before {before} is in the future: it is now {now}"))
            .hint("give a time in the past, or an age such as 30d")
    }

    fn warn_of_forgotten(&self, store: &Store, name: &[u8]) -> Result<()> {
        let (snapshot, tree) = (store.snapshot()?, escape::quoted(name));
        if snapshot.open_tree(name)?.horizon().unwrap_or_default() >= self.before {
            return Ok(());
        }
        if store.format()? < 3 {
            output::warn(format_args!(
                "tree {tree} has evicted records, so it gets no horizon until a pull brings them back"
            ));
        } else if Ranges::of(&snapshot, name)?.has_forgotten() {
            output::warn(format_args!(
                "tree {tree} has evicted records or lost some, so their ranges get no horizon until a pull brings them back"
            ));
        }
        Ok(())
    }

    fn as_text(&self, report: &PurgeReport) -> String {
        let PurgeReport { dropped, dropped_weakly, kept, .. } = *report;
        let (dropped, before) = (output::count(dropped, "tombstone"), time::show(self.before));
        let mut lines = vec![format!("purged {dropped} older than {before}")];
        if dropped_weakly > 0 {
            lines.push(format!(
                "{} of them lay in ranges that this store's syncs leave out; the horizon there is \
                 weak: it holds older records back, and does not spread",
                HumanCount(dropped_weakly)
            ));
        }
        if kept > 0 {
            lines.push(format!(
                "kept {} in ranges where this store has evicted or lost records",
                output::count(kept, "old tombstone")
            ));
        }
        lines.extend(report.skipped_trees.iter().map(|name| skipped(name)));
        lines.join("\n")
    }

    fn as_json(&self, report: &PurgeReport, globals: &Globals) -> String {
        let skipped = report.skipped_trees.iter().map(|it| with_names(json!({}), &[("tree", it)]));
        let object = json!({
            "before": self.before.as_micros(),
            "dropped": report.dropped,
            "dropped_weakly": report.dropped_weakly,
            "kept": report.kept,
            "skipped_trees": Vec::from_iter(skipped),
            "stale_clients": globals.stale_clients(),
        });
        object.to_string()
    }
}
