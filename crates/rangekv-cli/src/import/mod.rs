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
use rangekv::{Store, Version};

use self::fields::Fields;
use self::jsonl::LastLine;
use self::record::Record;
use self::refresh::RefreshFlags;
use self::restore::Period;
use self::table::TableFlags;
use self::tally::{Before, Fate, Tally};
use self::text::Text;
use self::version::VersionFlags;
use crate::args::{Bounds, Globals, TreeName, parse_time, time};
use crate::clock::warn_of_clock;
use crate::error::{Error, Result};
use crate::json::Members;
use crate::record::write_record;
use crate::{draft, escape, output, progress};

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
    #[command(flatten)]
    refresh: RefreshFlags,
    /// Write back a file of `sync --save-replaced`: each row to its tree, with a new version
    #[arg(long, conflicts_with_all = ["key", "value", "version_field", "at", "skip_unchanged", "delete_missing"])]
    restore: bool,
    #[command(flatten)]
    period: Period,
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
        if self.period.is_given() && !self.restore {
            return Err(Error::new("--replaced-since and --replaced-before go with --restore"));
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
                restore::load(store, &mut text, self.tree.given(), &self.period, globals, warnings)?
            } else {
                self.load(store, &mut text, format, bounds, &bar, warnings)?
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

    /// Writes every row in one transaction.
    fn load(
        &self,
        store: &Store,
        text: &mut Text,
        format: Format,
        bounds: &Bounds,
        bar: &ProgressBar,
        warnings: &mut Vec<String>,
    ) -> Result<Tally> {
        let tree = store.open_tree(self.tree.bytes())?;
        let mut read = |write: &mut WriteRow<'_>| {
            let tally = self.read_rows(store, text, format, warnings, write);
            tally.inspect(|_| bar.set_message("writing"))
        };
        if self.refresh.are_given() {
            let mut refresh = self.refresh.begin(&tree, bounds, self.at)?;
            let mut tally = read(&mut |record, version| {
                if let Some(other) = record.tree.as_deref().filter(|it| *it != self.tree.bytes()) {
                    return Err(Error::new(format!(
                        "the row belongs to tree {}, and a refresh covers one tree",
                        escape::quoted(other)
                    ))
                    .hint("export and refresh each with --tree, or leave out --skip-unchanged and --delete-missing"));
                }
                refresh.row(&record.key, record.value.as_deref(), version)?;
                Ok(Fate::Written)
            })?;
            tally.add_refresh(refresh::commit(refresh)?);
            return Ok(tally);
        }
        let mut txn = tree.write()?;
        // The tree of the latest row, as it was before the import.
        let mut before = Before::of(&tree.snapshot()?, self.tree.bytes())?;
        let mut tally = read(&mut |record, version| {
            let (key, value) = (&*record.key, record.value.as_deref());
            let name = record.tree_within(self.tree.given())?;
            if !name.iter().eq(&before.name) {
                before = Before::of(&before.snapshot, name)?;
            }
            let stands = write_record(txn.open_tree(name)?, key, value, version)?;
            before.fate(record, version, stands)
        })?;
        tally.duplicates = txn.repeated_keys()?;
        txn.commit()?;
        Ok(tally)
    }

    fn read_rows(
        &self,
        store: &Store,
        text: &mut Text,
        format: Format,
        warnings: &mut Vec<String>,
        write: &mut WriteRow<'_>,
    ) -> Result<Tally> {
        let mut tally = Tally::default();
        let mut each = |row: &Members<'_>| {
            let record = Record::of(row, format, &self.fields, &self.versions)?;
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
