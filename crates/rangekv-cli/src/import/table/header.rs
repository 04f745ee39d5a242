//! Finds a table's delimiter and header. The header is the first row that names the fields which
//! the user asked for; where that could mean two things, the user is asked.

use std::cmp::Reverse;

use super::split::{Cell, Dialect, NoRow, Row};
use super::{TableFlags, skip_line};
use crate::error::{Error, Result};
use crate::import::fields::{Fields, Wanted, fold, list};
use crate::import::text::{Text, first_line};
use crate::{escape, output};

/// How far into the input the header is looked for.
const HEAD_BYTES: usize = 1 << 20;
const HEAD_ROWS: usize = 50;
/// How many rows below a header may show it to be a title.
const RIVAL_ROWS: usize = 10;

const DELIMITERS: [u8; 4] = *b",;\t|";

pub struct Header {
    pub dialect: Dialect,
    /// Folded, and without the unnamed columns at the end.
    pub names: Vec<String>,
    /// The file's own line ending.
    pub ending: &'static str,
    /// Whether any name is in quotes.
    pub quoted: bool,
    /// Whether every delimiter has a space after it.
    pub padded: bool,
    /// Where the row starts and ends in the text.
    start: usize,
    end: usize,
    /// How many of its cells are not blank.
    filled: usize,
}

impl Header {
    fn new(dialect: Dialect, row: &Row<'_>, start: usize) -> Self {
        // A stray space beside a quote keeps the splitter from taking the quotes off.
        let name = |cell: &Cell<'_>| {
            let inside = cell.text.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
            fold(inside.filter(|_| dialect.quotes && !cell.quoted).unwrap_or(&cell.text))
        };
        let mut names: Vec<_> = row.cells.iter().map(name).collect();
        while names.pop_if(|name| name.is_empty()).is_some() {}
        Self {
            dialect,
            names,
            ending: row.ending,
            quoted: row.cells.iter().any(|cell| cell.quoted),
            padded: row.cells.len() > 1
                && row.cells[1..].iter().all(|cell| cell.text.starts_with(' ')),
            start,
            end: start + row.bytes,
            filled: row.filled(),
        }
    }
}

/// Consumes everything before the first row of data. `None` if the input is blank.
pub fn find(
    text: &mut Text,
    flags: &TableFlags,
    usual_delimiter: u8,
    fields: &Fields,
    warnings: &mut Vec<String>,
) -> Result<Option<Header>> {
    let declared = take_sep_line(text)?;
    skip_to_line(text, flags.header_line.unwrap_or(1))?;
    skip_comments(text, flags)?;
    text.fill(HEAD_BYTES)?;
    let delimiters = match flags.delimiter.or(declared) {
        Some(delimiter) => vec![delimiter],
        None => [&[usual_delimiter], &DELIMITERS[..]].concat(),
    };
    let quotes = !flags.no_quotes;
    let readings = (delimiters.into_iter())
        .map(|delimiter| first_rows(text, flags, Dialect { delimiter, quotes }));
    if !flags.columns.is_empty() {
        return given(text, flags, readings, fields);
    }
    let mut readings: Vec<_> = readings.collect();
    if flags.header_line.is_some() {
        readings.iter_mut().for_each(|rows| rows.truncate(1));
    } else if text.ended() && text.rest().trim().is_empty() {
        return Ok(None);
    }
    let matches = readings.iter().enumerate().filter_map(|(reading, rows)| {
        let index = rows.iter().position(|row| fields.missing_from(&row.names).is_none())?;
        Some((rows[index].start, Reverse(rows[index].filled), reading, index))
    });
    let Some((.., reading, index)) = matches.min() else {
        let error = flags.advise(not_found(text, &readings, fields), text.rest());
        return Err(match flags.comment.filter(|_| flags.header_line.is_none()) {
            Some(_) => error.hint_first(
                "if the header is written as a comment, give --header-line or --columns",
            ),
            None => error,
        });
    };
    let mut rows = readings.swap_remove(reading);
    let index = settle(text, &rows, index, fields).map_err(|it| flags.advise(it, text.rest()))?;
    let header = rows.swap_remove(index);
    if index > 0 {
        let place = text.place(header.start);
        warnings.push(format!("{place}: took this for the header and skipped the text above it (--header-line chooses)"));
    }
    text.consume(header.end);
    Ok(Some(header))
}

/// Excel's way to declare the delimiter: a first line such as `sep=;`.
fn take_sep_line(text: &mut Text) -> Result<Option<u8>> {
    let Some((line, bytes)) = first_line(text.rest(), text.ended()) else {
        return Ok(None);
    };
    let Some(declared) = line.trim_matches('"').strip_prefix("sep=").filter(|rest| rest.len() == 1)
    else {
        return Ok(None);
    };
    let delimiter =
        super::parse_delimiter(declared).map_err(|cause| Error::new(cause).at(text.place(0)))?;
    text.consume(bytes);
    Ok(Some(delimiter))
}

fn skip_to_line(text: &mut Text, line: u64) -> Result<()> {
    while text.line_at(0) < line {
        match first_line(text.rest(), text.ended()) {
            Some((_, 0)) => {
                return Err(Error::new("the file ends before --header-line").at(text.name()));
            }
            Some((_, bytes)) => text.consume(bytes),
            None => text.extend("check --format")?,
        }
    }
    Ok(())
}

/// Consumes the comments at the top, however many. The line that `--header-line` names is the header
/// even if it is written as a comment, and loses only its mark.
fn skip_comments(text: &mut Text, flags: &TableFlags) -> Result<()> {
    let Some(mark) = flags.comment else { return Ok(()) };
    text.fill(1)?;
    if flags.header_line.is_some() {
        text.consume(if flags.is_comment(text.rest()) { mark.len_utf8() } else { 0 });
        return Ok(());
    }
    while text.rest().starts_with([mark, '\r', '\n']) {
        skip_line(text)?;
    }
    Ok(())
}

/// The first rows that are not blank or comments, each read as if it were the header.
fn first_rows(text: &Text, flags: &TableFlags, dialect: Dialect) -> Vec<Header> {
    let (mut rows, mut start) = (Vec::new(), 0);
    while rows.len() < HEAD_ROWS && start < text.rest().len() {
        let rest = &text.rest()[start..];
        if flags.is_comment(rest) && !(start == 0 && flags.header_line.is_some()) {
            let Some((_, bytes)) = first_line(rest, text.ended()) else { break };
            start += bytes;
            continue;
        }
        // A title is free text, and may use quotes as it likes.
        let literally = |_| Dialect { quotes: false, ..dialect }.split(rest, text.ended());
        let row = match dialect.split(rest, text.ended()) {
            Err(NoRow::NeedsMoreText) => break,
            row => row.or_else(literally),
        };
        let Ok(row) = row else { break };
        if row.filled() > 0 {
            rows.push(Header::new(dialect, &row, start));
        }
        start += row.bytes;
    }
    rows
}

/// The header that `--columns` gives, with the delimiter that makes as many cells.
fn given(
    text: &Text,
    flags: &TableFlags,
    readings: impl Iterator<Item = Vec<Header>>,
    fields: &Fields,
) -> Result<Option<Header>> {
    let names: Vec<_> = flags.columns.iter().map(|name| fold(name)).collect();
    if let Some(Wanted { name, flag }) = fields.missing_from(&names) {
        return Err(Error::new(format!("--columns does not have {}", escape::quoted(name)))
            .hint(format!("name one of them with {flag}")));
    }
    // If rows may be short, the first says too little.
    let judged = if flags.short_rows { HEAD_ROWS } else { 1 };
    let misfit = |rows: &Vec<Header>| -> usize {
        let misfit = |row: &Header| match row.names.len().checked_sub(names.len()) {
            Some(extra @ 1..) if flags.short_rows => extra * names.len(),
            _ => row.names.len().abs_diff(names.len()),
        };
        rows.iter().take(judged).map(misfit).sum()
    };
    let best = readings.filter(|rows| !rows.is_empty()).min_by_key(misfit);
    match best.and_then(|rows| rows.into_iter().next()) {
        Some(row) => Ok(Some(Header { names, padded: false, ..row })),
        None if text.ended() && text.rest().trim().is_empty() => Ok(None),
        None => Err(Error::new("cannot tell how the first row is split")
            .at(text.place(0))
            .hint("put a header above it in place of --columns")),
    }
}

/// Makes sure that the row at `index`, the first to name the fields, is neither title nor data.
fn settle(text: &Text, rows: &[Header], index: usize, fields: &Fields) -> Result<usize> {
    let header = &rows[index];
    let ambiguous = |other: &Header| {
        let lines = [header, other].map(|row| text.line_at(row.start));
        let (first, second) = (lines[0].min(lines[1]), lines[0].max(lines[1]));
        Err(Error::new(format!("either line {first} or line {second} could be the header"))
            .at(text.name())
            .hint("check --key, or choose with --header-line"))
    };
    // Rows as full as this one, right above it, look like a table of which it is a part.
    let is_comment = |row: &Header| row.names.first().is_some_and(|name| name.starts_with('#'));
    if let [.., first, second] = &rows[..index]
        && second.end == header.start
        && [first, second].iter().all(|row| row.filled >= header.filled && !is_comment(row))
    {
        return ambiguous(&rows[0]);
    }
    // A title may name the fields too, as "Sorted by:,id" does.
    let is_rival =
        |row: &Header| fields.missing_from(&row.names).is_none() && row.names != header.names;
    let mut below = rows[index + 1..].iter().take(RIVAL_ROWS).enumerate();
    match below.find(|(_, row)| is_rival(row)) {
        Some((0, next)) if next.filled > header.filled => settle(text, rows, index + 1, fields),
        Some((_, rival)) => ambiguous(rival),
        None => Ok(index),
    }
}

fn not_found(text: &Text, readings: &[Vec<Header>], fields: &Fields) -> Error {
    // The likeliest header is the first row with a table below it, or else simply the first row.
    let pairs = readings.iter().flat_map(|rows| rows.windows(2));
    let heads = pairs.filter(|pair| (2..=pair[0].filled).contains(&pair[1].filled));
    let earliest = |row: &&Header| (row.start, Reverse(row.filled));
    let likeliest = (heads.map(|pair| &pair[0]).min_by_key(earliest))
        .or_else(|| readings.iter().flatten().min_by_key(earliest));
    let Some((row, Wanted { name, flag })) =
        likeliest.and_then(|row| Some((row, fields.missing_from(&row.names)?)))
    else {
        return Error::new(format!(
            "no header ends within the limit of {}",
            output::size(HEAD_BYTES as u64)
        ))
        .at(text.place(0))
        .hint("check --format, and that the first rows are not blank or in an open quote");
    };
    let columns = list(row.names.iter().map(String::as_str));
    Error::new(format!("no column is named {}; the columns are {columns}", escape::quoted(name)))
        .at(text.place(row.start))
        .hint(format!(
            "name one with {flag}; if that is not the header, see --delimiter, --header-line and --columns"
        ))
}
