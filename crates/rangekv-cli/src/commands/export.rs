//! `export`: one snapshot as JSON Lines. Whatever it writes, `import` reads back exactly.

use std::path::{Path, PathBuf};

use rangekv::{Snapshot, Store};

use crate::args::{Bounds, Globals, ScopeFlags, TreeName};
use crate::draft::{self, AtomicFile};
use crate::error::{Error, Result};
use crate::json::{Line, Origin};
use crate::output::{self, Stdout};
use crate::progress;

#[derive(clap::Args, Debug)]
pub struct Export {
    /// The store's file
    store: PathBuf,
    #[command(flatten)]
    scope: ScopeFlags,
    #[command(flatten)]
    tree: TreeName,
    /// Write every tree; each line names its own, and `import` puts it there
    #[arg(long, conflicts_with = "tree")]
    all_trees: bool,
    /// Add versions and tombstones, so that an import makes an equal replica
    #[arg(long)]
    with_versions: bool,
    /// Write to PATH, which appears only once it is whole [default: standard output]
    #[arg(short, long, value_name = "PATH", required_if_eq("format", "sled"))]
    output: Option<PathBuf>,
    /// A sled database gets the live records of every tree
    #[arg(long, default_value = "jsonl")]
    format: Format,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug)]
enum Format {
    Jsonl,
    Sled,
}

impl Export {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let bounds = self.scope.bounds(globals)?;
        let store = globals.open_read_only(&self.store)?;
        if let (Format::Sled, Some(path)) = (self.format, &self.output) {
            return self.write_sled(&store, &bounds, path);
        }
        let snapshot = self.tree.snapshot(&store)?;
        if !self.all_trees && self.tree.given().is_none() && snapshot.tree_names()?.len() > 1 {
            output::warn(
                "this is the default tree alone; the store's named trees need --all-trees, or --tree NAME",
            );
        }
        let Some(path) = self.output.as_deref().filter(|path| *path != Path::new("-")) else {
            let mut out = Stdout::new();
            self.write_lines(&snapshot, &bounds, |line| out.bytes(line))?;
            return out.finish();
        };
        globals.refuse_a_store(path, "--output")?;
        let mut file = AtomicFile::create(path)?;
        progress::during("exporting", || {
            self.write_lines(&snapshot, &bounds, |line| file.bytes(line))?;
            file.finish()
        })
    }

    fn write_lines(
        &self,
        snapshot: &Snapshot,
        bounds: &Bounds,
        mut write: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut line = String::new();
        let names =
            if self.all_trees { snapshot.tree_names()? } else { vec![self.tree.bytes().into()] };
        for tree in &names {
            let origin = if self.all_trees { Origin::AllTrees { tree } } else { Origin::OneTree };
            let view = snapshot.open_tree(tree)?;
            let is_document = view.holds_documents();
            for record in view.records(bounds.range()) {
                let record = record?;
                if self.with_versions || record.value.is_some() {
                    let (key, value) = (&*record.key, record.value.as_deref());
                    let version = self.with_versions.then_some(record.version);
                    Line { origin, key, value, version, is_document }.write(&mut line);
                    write(line.as_bytes())?;
                }
            }
        }
        Ok(())
    }

    fn write_sled(&self, store: &Store, bounds: &Bounds, path: &Path) -> Result<()> {
        if self.with_versions || self.tree.given().is_some() || !bounds.is_everything() {
            return Err(Error::new("a sled database gets every tree whole, and has no versions")
                .hint("leave out --tree, --prefix, --from, --to and --with-versions"));
        }
        if path == Path::new("-") {
            return Err(Error::new(
                "a sled database is a directory, and cannot go to standard output",
            )
            .hint("give --output the path of a new directory"));
        }
        draft::make_new(path, |draft| {
            progress::during("exporting", || store.export_sled(draft))?;
            Ok(())
        })
    }
}
