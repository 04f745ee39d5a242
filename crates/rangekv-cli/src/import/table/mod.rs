//! Reads CSV and TSV. A row reaches the caller with one cell for each named column, or not at all;
//! the text of a cell is never trimmed or retyped.

mod doubts;
mod header;
mod split;

use std::borrow::Cow;

use self::doubts::Doubt;
use self::header::Header;
use self::split::{Cell, NoRow, QUOTE_ADVICE, Row};
use super::fields::{Fields, fold};
use super::text::{Text, first_line};
use crate::error::{Error, Result};
use crate::json::{Members, Value};
use crate::{escape, output};

#[derive(clap::Args, Debug, Default, PartialEq)]
#[command(next_help_heading = "CSV and TSV")]
pub struct TableFlags {
    /// The character between cells, or "tab" [default: found from the header]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<u8>,
    /// The header is on line N, and the lines above it are skipped
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// The file has no header, and these are its columns
    #[arg(long, value_name = "NAME,…", value_delimiter = ',', conflicts_with = "header_line")]
    columns: Vec<String>,
    /// Skip the lines that start with this character, such as '#'
    #[arg(long, value_name = "CHAR", value_parser = parse_comment)]
    comment: Option<char>,
    /// Take the cells that a row lacks at its end as empty
    #[arg(long)]
    short_rows: bool,
    /// Quotes are ordinary text, as in TSV from a database
    #[arg(long)]
    no_quotes: bool,
    /// Keep line breaks inside cells as they are, instead of storing the file's line ending as LF
    #[arg(long)]
    keep_cr: bool,
}

fn parse_delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("a delimiter is one ASCII character other than a quote, or \"tab\"".into()),
    }
}

fn parse_comment(text: &str) -> Result<char, String> {
    let mark = text.parse().ok().filter(|mark| !matches!(mark, '"' | '\r' | '\n'));
    mark.ok_or_else(|| "a comment starts with one character other than a quote".into())
}

impl TableFlags {
    fn is_comment(&self, line: &str) -> bool {
        self.comment.is_some_and(|mark| line.starts_with(mark))
    }

    /// Names `--comment` in an error about a `line` that looks like one.
    fn advise(&self, error: Error, line: &str) -> Error {
        match line.chars().next().filter(|mark| "#%;/!*-".contains(*mark)) {
            Some(mark)
                if self.comment.is_none()
                    && (mark == '#' || line[1..].starts_with([' ', mark])) =>
            {
                error.hint_first(format_args!(
                    "if lines that start with {mark} are comments, give --comment '{mark}'"
                ))
            }
            _ => error,
        }
    }
}

/// Consumes a line, whatever quotes it has.
fn skip_line(text: &mut Text) -> Result<()> {
    loop {
        if let Some((_, bytes)) = first_line(text.rest(), text.ended()) {
            text.consume(bytes);
            // The next line's first character must be there to be looked at.
            return if text.rest().is_empty() { text.fill(1) } else { Ok(()) };
        }
        text.extend("check --format")?;
    }
}

/// Calls `each` for every row of data, and adds the line to its errors.
pub fn read(
    text: &mut Text,
    flags: &TableFlags,
    usual_delimiter: u8,
    fields: &Fields,
    warnings: &mut Vec<String>,
    each: &mut dyn FnMut(&Members<'_>) -> Result<()>,
) -> Result<()> {
    let starts_with_comment = text.rest().starts_with('#');
    let Some(header) = header::find(text, flags, usual_delimiter, fields, warnings)? else {
        return Ok(());
    };
    let table = Table::new(header, flags, fields).map_err(|error| error.at(text.name()))?;
    let (mut doubts, mut widest) = (Vec::new(), 0);
    while !(text.ended() && text.rest().is_empty()) {
        // Files joined with `cat` keep their byte-order marks.
        if text.rest().starts_with('\u{feff}') {
            text.consume('\u{feff}'.len_utf8());
        }
        if flags.is_comment(text.rest()) {
            skip_line(text)?;
            continue;
        }
        let refuse = |error: Error| flags.advise(error, text.rest()).at(text.place(0));
        let mut row = match table.header.dialect.split(text.rest(), text.ended()) {
            Ok(row) => row,
            Err(NoRow::Malformed(error)) => return Err(refuse(error)),
            Err(NoRow::NeedsMoreText) => {
                text.extend(&format!("if a quote is left open, {QUOTE_ADVICE}"))?;
                continue;
            }
        };
        widest = widest.max(row.cells.len());
        let is_short = !flags.short_rows && row.cells.len() < table.header.names.len();
        let doubt =
            table.pass(&mut row, each).map_err(|error| match is_short && starts_with_comment {
                // With --short-rows alone, any comments further down would become rows.
                true => flags.advise(error, "#").at(text.place(0)),
                false => refuse(error),
            })?;
        if let Some(doubt) = doubt.filter(|doubt| !doubts.contains(doubt)) {
            doubts.push(doubt);
            warnings.push(format!("{}: {}", text.place(0), doubt.warning()));
        }
        text.consume(row.bytes);
    }
    if flags.short_rows && widest == 1 && table.header.names.len() > 1 {
        warnings.push(format!("{}: no row has more than one cell; check --delimiter", text.name()));
    }
    Ok(())
}

struct Table {
    header: Header,
    /// The name and position of each column, in order of name.
    columns: Vec<(String, usize)>,
    /// The column of each part of the key.
    key_columns: Vec<usize>,
    short_rows: bool,
    /// The line break that is stored as LF when it occurs inside a cell.
    foreign_break: Option<&'static str>,
}

impl Table {
    fn new(header: Header, flags: &TableFlags, fields: &Fields) -> Result<Self> {
        let named = header.names.iter().enumerate().map(|(at, name)| match name.as_str() {
            "" => (format!("column {}", at + 1), at),
            _ => (name.clone(), at),
        });
        let mut columns: Vec<_> = named.filter(|(name, _)| fields.uses(name)).collect();
        columns.sort();
        if let Some([(name, first), (_, second)]) =
            columns.windows(2).find(|pair| pair[0].0 == pair[1].0)
        {
            let (name, first, second) = (escape::quoted(name), first + 1, second + 1);
            return Err(Error::new(format!("columns {first} and {second} are both named {name}"))
                .hint("rename one, or pick other columns with --key and --value"));
        }
        if flags.comment == Some(header.dialect.delimiter.into()) {
            return Err(Error::new(
                "--comment is the delimiter too, so it would skip rows whose first cell is empty",
            )
            .hint("remove the comments, or give --delimiter"));
        }
        // Of `key` and `key_b64`, the first is the key.
        let column_of = |part| columns.iter().find(|(name, _)| fields.is_key(part, name));
        Ok(Self {
            key_columns: fields
                .keys()
                .map(|part| column_of(part).map_or(0, |(_, at)| *at))
                .collect(),
            short_rows: flags.short_rows,
            foreign_break: Some(header.ending)
                .filter(|ending| ending.starts_with('\r') && !flags.keep_cr),
            header,
            columns,
        })
    }

    /// Hands a row to `each` if it is data.
    fn pass(
        &self,
        row: &mut Row<'_>,
        each: &mut dyn FnMut(&Members<'_>) -> Result<()>,
    ) -> Result<Option<Doubt>> {
        if row.filled() == 0 {
            return Ok(None);
        }
        let was_short = self.short_rows && row.cells.len() < self.header.names.len();
        if was_short {
            row.cells.resize_with(self.header.names.len(), Cell::default);
        }
        self.check_width(row)?;
        let key = || self.key_columns.iter().map(|&at| &*row.cells[at].text);
        if key().all(str::is_empty) {
            let column = escape::quoted(&self.header.names[self.key_columns[0]]);
            return Err(Error::new(format!("the key's cell, in column {column}, is empty"))
                .hint("fill it in or remove the row, or choose another column with --key"));
        }
        if self.repeats_header(row) {
            return Ok(Some(Doubt::RepeatedHeader));
        }
        // An unnamed column is often only a margin, so its empty cells are left out.
        let is_margin =
            |at: usize| self.header.names[at].is_empty() && row.cells[at].text.is_empty();
        let members = (self.columns.iter())
            .filter(|(_, at)| !is_margin(*at))
            .map(|(name, at)| (name.into(), Value::String(self.with_lf(&row.cells[*at].text))));
        each(&members.collect())?;
        Ok(Doubt::about(&self.header, row, key(), was_short))
    }

    fn check_width(&self, row: &Row<'_>) -> Result<()> {
        let width = self.header.names.len();
        let advice = match row.cells.get(width..) {
            Some(extra) if extra.iter().all(|cell| cell.text.trim().is_empty()) => return Ok(()),
            Some(_) => {
                "put quotes around a cell that contains the delimiter, or see --delimiter and --header-line"
            }
            None => {
                "give --short-rows if its last cells are empty, or complete the row, or remove it if it is not data"
            }
        };
        Err(Error::new(format!(
            "the row that starts {} has {}, but the header has {width}",
            escape::quoted(&*row.cells[0].text),
            output::count(row.cells.len() as u64, "cell"),
        ))
        .hint(advice))
    }

    /// Whether this is the header again, as in files joined with `cat`.
    fn repeats_header(&self, row: &Row<'_>) -> bool {
        let names = &self.header.names;
        // Folding is slow enough to matter, so most rows are ruled out by their first letter.
        let first = |text: &str| {
            text.chars().find(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase())
        };
        let pairs = || names.iter().zip(&row.cells);
        names.len() > 1
            && pairs().all(|(name, cell)| first(name) == first(&cell.text))
            && pairs().all(|(name, cell)| *name == fold(&cell.text))
    }

    fn with_lf<'a>(&self, cell: &'a str) -> Cow<'a, str> {
        match self.foreign_break {
            Some(line_break) if cell.contains('\r') => {
                cell.replace("\r\n", "\n").replace(line_break, "\n").into()
            }
            _ => cell.into(),
        }
    }
}
