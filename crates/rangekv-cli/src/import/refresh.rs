//! `--skip-unchanged` and `--delete-missing`: an import that compares each row with the store.

use indicatif::HumanCount;
use rangekv::{Refresh, RefreshReport, Tree, Version};

use super::record::Record;
use crate::args::{Bounds, Globals, ScopeFlags};
use crate::error::{Error, Result};
use crate::escape;

#[derive(clap::Args, Debug)]
pub struct RefreshFlags {
    /// Leave a record's version alone if it has the row's value, so that it does not travel again
    #[arg(long)]
    skip_unchanged: bool,
    /// Delete the keys that FILE lacks, within --prefix, --from and --to
    #[arg(long)]
    delete_missing: bool,
    /// Refuse to delete more than N keys [default: half of those in scope, or 100 if that is more]
    #[arg(long, value_name = "N", requires = "delete_missing")]
    max_delete: Option<u64>,
    #[command(flatten)]
    scope: ScopeFlags,
}

impl RefreshFlags {
    pub fn are_given(&self) -> bool {
        self.skip_unchanged || self.delete_missing
    }

    /// The scope of `--delete-missing`.
    pub fn bounds(&self, globals: &Globals) -> Result<Bounds> {
        let bounds = self.scope.bounds(globals)?;
        if !self.delete_missing && !bounds.is_everything() {
            return Err(Error::new(
                "--prefix, --from and --to are the scope of --delete-missing, and do not choose rows",
            )
            .hint("leave them out, or give --delete-missing"));
        }
        Ok(bounds)
    }

    pub fn begin(&self, tree: &Tree, bounds: &Bounds, at: Option<Version>) -> Result<Refresh> {
        let mut refresh = tree.refresh()?.skip_unchanged(self.skip_unchanged);
        if self.delete_missing {
            refresh = refresh.delete_missing(bounds.range());
        }
        if let Some(keys) = self.max_delete {
            refresh = refresh.max_delete(keys);
        }
        Ok(at.into_iter().fold(refresh, Refresh::at))
    }
}

/// Refuses a row that names another tree than the one being refreshed.
pub fn require_tree(record: &Record<'_>, name: &[u8]) -> Result<()> {
    let Some(other) = record.tree.as_deref().filter(|it| *it != name) else { return Ok(()) };
    Err(Error::new(format!(
        "the row belongs to tree {}, and a refresh covers one tree",
        escape::quoted(other)
    ))
    .hint(
        "export and refresh each with --tree, or leave out --skip-unchanged and --delete-missing",
    ))
}

pub fn commit(refresh: Refresh) -> Result<RefreshReport> {
    refresh.commit().map_err(|error| match error {
        rangekv::Error::TooManyDeletes { keys, .. } => Error::new(error).hint(format_args!(
            "nothing was changed; if the file is complete, --max-delete {keys} would allow it"
        )),
        _ => error.into(),
    })
}

/// The four counts, and any keys that still differ from the file.
pub fn describe(report: &RefreshReport) -> String {
    let [added, changed, unchanged, deleted] =
        [report.added, report.changed, report.unchanged, report.deleted].map(HumanCount);
    let lost =
        (report.lost > 0).then(|| format!(", {} lost to the old record", HumanCount(report.lost)));
    let lost = lost.unwrap_or_default();
    format!("{added} added, {changed} changed, {unchanged} unchanged, {deleted} deleted{lost}")
}
