//! `import`: bytes become text (`decode`, `text`), text becomes rows (`jsonl`, `table`), and rows
//! become records (`record`) in one transaction. If any step fails, nothing has changed.

mod decode;
mod destination;
mod fields;
mod jsonl;
mod key;
mod long_line;
mod record;
mod refresh;
mod restore;
mod table;
mod tally;
mod text;
mod version;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8};
use indicatif::ProgressBar;
use rangekv::{Snapshot, Store, Tree, Version};

use self::fields::Fields;
use self::jsonl::LastLine;
use self::record::Record;
use self::refresh::RefreshFlags;
use self::restore::Choice;
use self::table::TableFlags;
use self::tally::{Before, Fate, Tally};
use self::text::Text;
use self::version::VersionFlags;
use crate::args::{Bounds, Globals, TreeName, parse_time, time};
use crate::clock::warn_of_clock;
use crate::error::{Error, Result};
use crate::json::Members;
use crate::record::{Trial, write_record};
use crate::{draft, output, progress};

#[derive(clap::Args, Debug)]
pub struct Import {
    /// The store's file, which is made if it is missing
    #[arg(value_parser = draft::file_path())]
    store: PathBuf,
    /// The data, or - for standard input
    file: PathBuf,
    /// The format of FILE [default: by its name, or else its content]
    #[arg(long)]
    format: Option<Format>,
    #[command(flatten)]
    fields: Fields,
    /// Give every record this version: RFC 3339, Unix microseconds, or an age
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Version>,
    #[command(flatten)]
    versions: VersionFlags,
    #[command(flatten)]
    tree: TreeName,
    /// Each value is a JSON object, and a tree without records becomes one of documents
    #[arg(long)]
    documents: bool,
    #[command(flatten)]
    refresh: RefreshFlags,
    /// Write back a file of `sync --save-replaced`: each row to its tree, with a new version
    #[arg(long, conflicts_with_all = ["key", "value", "version_field", "at", "skip_unchanged", "delete_missing", "documents"])]
    restore: bool,
    #[command(flatten)]
    choice: Choice,
    /// Print the counts as one JSON object
    #[arg(long)]
    json: bool,
    /// The encoding of text without a byte-order mark [default: UTF-8, or else Windows-1252]
    #[arg(long, value_name = "NAME", value_parser = decode::parse_encoding)]
    encoding: Option<&'static Encoding>,
    #[command(flatten)]
    table: TableFlags,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
enum Format {
    Jsonl,
    Csv,
    Tsv,
    Sled,
}

impl Format {
    fn of_path(path: &Path) -> Option<Self> {
        if path.is_dir() {
            return Some(Self::Sled);
        }
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "jsonl" | "ndjson" | "json" => Some(Self::Jsonl),
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            _ => None,
        }
    }

    fn of_content(text: &str) -> Self {
        let is_json = text.trim_start().starts_with(['{', '[']);
        if is_json { Self::Jsonl } else { Self::Csv }
    }
}

impl Import {
    pub fn run(self, globals: &Globals) -> Result<()> {
        globals.refuse_the_key(Some(&*self.file).filter(|file| *file != "-"))?;
        let bounds = self.refresh.bounds(globals)?;
        let format = match self.format {
            None | Some(Format::Jsonl) if self.restore => Some(Format::Jsonl),
            _ if self.restore => {
                return Err(Error::new("--restore reads JSON Lines").hint("leave out --format"));
            }
            format => format.or_else(|| Format::of_path(&self.file)),
        };
        if self.choice.is_given() && !self.restore {
            return Err(Error::new(
                "--reverted, --replaced-since and --replaced-before go with --restore",
            ));
        }
        time::warn_of_unit("--at", self.at);
        let tally = if format == Some(Format::Sled) {
            Tally::of_records(self.import_sled(globals)?)
        } else {
            // Warnings wait until the progress bar is gone, and often explain a failure.
            let mut warnings = Vec::new();
            let tally = self.import_text(format, &bounds, globals, &mut warnings);
            warnings.iter().for_each(output::warn);
            tally?
        };
        if let Ok(store) = globals.open_read_only(&self.store) {
            warn_of_clock(&store);
        }
        if self.json {
            return output::print(tally.json());
        }
        let verb = if self.restore { "restored" } else { "imported" };
        let counts = tally.refresh.map(|report| format!(": {}", refresh::describe(&report)));
        let records = output::count(tally.records(), "record");
        output::print(format_args!("{verb} {records}{}", counts.unwrap_or_default()))
    }

    fn import_sled(&self, globals: &Globals) -> Result<u64> {
        let for_text = self.fields != Fields::default()
            || self.versions != VersionFlags::default()
            || self.table != TableFlags::default()
            || self.refresh.are_given()
            || self.documents
            || self.encoding.is_some();
        if for_text || self.tree.given().is_some() {
            return Err(Error::new(format!(
                "{} is read as a sled database, whose trees are copied whole",
                self.file.display()
            ))
            .hint("leave out every flag of import but --at, or name a text file"));
        }
        progress::during("importing", || {
            destination::fill(&self.store, globals, |store| {
                Ok(store.import_sled(&self.file, self.at)?)
            })
        })
    }

    fn import_text(
        &self,
        format: Option<Format>,
        bounds: &Bounds,
        globals: &Globals,
        warnings: &mut Vec<String>,
    ) -> Result<Tally> {
        let (mut text, bar) = self.open_text()?;
        let format = format.unwrap_or_else(|| Format::of_content(text.rest()));
        if format == Format::Jsonl && self.table != TableFlags::default() {
            return Err(Error::new(format!(
                "{} is read as JSON Lines, but a flag for CSV and TSV was given",
                text.name()
            ))
            .hint("leave it out, or give --format"));
        }
        let loaded = destination::fill(&self.store, globals, |store| {
            let tally = if self.restore {
                restore::load(store, &mut text, self.tree.given(), &self.choice, globals, warnings)?
            } else {
                self.load(store, bounds, globals, &mut |for_documents, write| {
                    self.read_rows(store, &mut text, format, for_documents, warnings, write)
                        .inspect(|_| bar.set_message("writing"))
                })?
            };
            warnings.extend(tally.warnings());
            Ok(tally)
        });
        if loaded.is_ok()
            && let Some(line) = text.guessed_on_line()
        {
            warnings.push(format!(
                "{}, line {line}: this is not UTF-8, so the file was read as Windows-1252; if letters look wrong, give --encoding",
                text.name()
            ));
        }
        loaded
    }

    /// The input, and a bar that follows the reading of it.
    fn open_text(&self) -> Result<(Text, ProgressBar)> {
        let (name, input, bytes): (_, Box<dyn Read>, _) = if self.file == Path::new("-") {
            ("standard input".into(), Box::new(io::stdin()), None)
        } else {
            let file =
                File::open(&self.file).map_err(|source| Error::io("read", &self.file, source))?;
            let bytes = file
                .metadata()
                .ok()
                .filter(|metadata| metadata.is_file())
                .map(|metadata| metadata.len());
            (self.file.display().to_string(), Box::new(file), bytes)
        };
        let template = match bytes {
            Some(_) => "{spinner} {msg} {wide_bar} {bytes}/{total_bytes} ({elapsed})",
            None => "{spinner} {msg} {bytes} ({elapsed})",
        };
        let bar = progress::bar(bytes, template).with_message("reading");
        // A saved file is UTF-8, and may be cut where it would pass for something else.
        let encoding = self.encoding.or(self.restore.then_some(UTF_8));
        let text = Text::new(name, Box::new(bar.wrap_read(input)), encoding)?;
        progress::keep_moving(&bar);
        Ok((text, bar))
    }

    /// Writes every row that `read` gives in one transaction.
    fn load(
        &self,
        store: &Store,
        bounds: &Bounds,
        globals: &Globals,
        read: &mut ReadRows<'_>,
    ) -> Result<Tally> {
        let tree = store.open_tree(self.tree.bytes())?;
        let mut txn = tree.write()?;
        // The tree of the latest row, as it was before the import.
        let mut before = Before::of(&tree.snapshot()?, self.tree.bytes())?;
        let is_refresh = self.refresh.are_given();
        // A tree without records leaves nothing to compare, and only a transaction can make it one of
        // documents.
        if is_refresh && !is_unused(&before.snapshot)? {
            drop((txn, before));
            return self.load_by_refresh(&tree, bounds, globals, read);
        }
        let for_documents = self.documents || before.snapshot.holds_documents();
        let mut tally = read(for_documents, &mut |record, version| {
            let (key, value) = (&*record.key, record.value.as_deref());
            if is_refresh {
                refresh::require_tree(record, self.tree.bytes())?;
            }
            let name = record.tree_within(self.tree.given())?;
            if !name.iter().eq(&before.name) {
                before = Before::of(&before.snapshot, name)?;
            }
            if self.documents || record.is_document {
                txn.open_documents(name)?;
            }
            let stands = write_record(txn.open_tree(name)?, key, value, version)?;
            before.fate(record, version, stands)
        })?;
        if self.documents && tally.records() == 0 {
            txn.open_documents(self.tree.bytes())?;
        }
        tally.duplicates = txn.repeated_keys()?;
        if is_refresh {
            tally.add_first_refresh(txn.view()?.summary(..)?.records);
        }
        txn.commit()?;
        Ok(tally)
    }

    /// The same, but each row is compared with the tree.
    fn load_by_refresh(
        &self,
        tree: &Tree,
        bounds: &Bounds,
        globals: &Globals,
        read: &mut ReadRows<'_>,
    ) -> Result<Tally> {
        let mut refresh = self.refresh.begin(tree, bounds, self.at)?;
        let (before, name) = (tree.snapshot()?, self.tree.bytes());
        if self.documents {
            before.open_documents(name)?;
        }
        // A refresh writes its rows in batches, too late to name the line of a bad one.
        let options = globals.options()?;
        let trial = before.holds_documents().then(|| Trial::new(&options)).transpose()?;
        let mut tally = read(trial.is_some(), &mut |record, version| {
            refresh::require_tree(record, name)?;
            match (&trial, &record.value) {
                (Some(trial), Some(json)) => trial.check(&record.key, json)?,
                (None, _) if record.is_document => drop(before.open_documents(name)?),
                _ => {}
            }
            refresh.row(&record.key, record.value.as_deref(), version)?;
            Ok(Fate::Written)
        })?;
        drop(before);
        tally.add_refresh(refresh::commit(refresh)?);
        Ok(tally)
    }

    fn read_rows(
        &self,
        store: &Store,
        text: &mut Text,
        format: Format,
        for_documents: bool,
        warnings: &mut Vec<String>,
        write: &mut WriteRow<'_>,
    ) -> Result<Tally> {
        let mut tally = Tally::default();
        let mut each = |row: &Members<'_>| {
            let record = Record::of(row, format, &self.fields, &self.versions, for_documents)?;
            let version = self.at.or(record.version);
            tally.add(&record, version, write(&record, version)?);
            tally.doubtful_unit |= self.fields.version_field.is_some()
                && version.is_some_and(|version| self.versions.doubts_unit_of(version));
            Ok(())
        };
        let delimiter = if format == Format::Tsv { b'\t' } else { b',' };
        match format {
            Format::Jsonl => {
                let value = self.fields.value.as_deref();
                jsonl::read(text, LastLine::MustBeWhole, value, store, &mut each).map(drop)
            }
            _ => table::read(text, &self.table, delimiter, &self.fields, warnings, &mut each),
        }?;
        Ok(tally)
    }
}

/// Writes a record with this version.
type WriteRow<'a> = dyn FnMut(&Record<'_>, Option<Version>) -> Result<Fate> + 'a;

/// Has each row written. It is told whether they are for a tree of documents.
type ReadRows<'a> = dyn FnMut(bool, &mut WriteRow<'_>) -> Result<Tally> + 'a;

/// Whether a tree has no records, not even tombstones, and no merge function.
fn is_unused(tree: &Snapshot) -> Result<bool> {
    let summary = tree.summary(..)?;
    Ok(summary.records + summary.tombstones == 0 && tree.merge_name().is_none())
}
