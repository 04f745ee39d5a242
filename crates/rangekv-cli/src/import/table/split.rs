//! Splits one row of CSV or TSV into cells, by RFC 4180.
//!
//! The `csv` crate accepts any quoting by design: a quote left open swallows the rows after it
//! without an error. An import must refuse such a file, hence this small strict parser.

use std::borrow::Cow;

use memchr::{memchr, memchr3};

use crate::error::Error;
use crate::import::text::line_ending;

/// Four times the columns of a spreadsheet. It keeps a line of bare delimiters from filling memory.
const MAX_CELLS: usize = 1 << 16;

pub const QUOTE_ADVICE: &str = "close the quote and double any quote inside it, or give --no-quotes if quotes are ordinary text";

#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    /// An ASCII character other than a quote or a line break.
    pub delimiter: u8,
    pub quotes: bool,
}

#[derive(Debug, Default)]
pub struct Cell<'a> {
    pub text: Cow<'a, str>,
    pub quoted: bool,
}

#[derive(Debug)]
pub struct Row<'a> {
    pub cells: Vec<Cell<'a>>,
    /// The row's length in the input, with its line ending.
    pub bytes: usize,
    pub ending: &'static str,
}

impl Row<'_> {
    /// How many cells hold more than white space.
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.text.trim().is_empty()).count()
    }
}

/// Why there is no row.
#[derive(Debug)]
pub enum NoRow {
    NeedsMoreText,
    Malformed(Error),
}

impl Dialect {
    /// The first row of `text`, which reaches the end of the input if `ended`.
    pub fn split(self, text: &str, ended: bool) -> Result<Row<'_>, NoRow> {
        let mut cells = Vec::new();
        let mut rest = text;
        while cells.len() < MAX_CELLS {
            let (cell, after) = match rest.strip_prefix('"') {
                Some(inside) if self.quotes => quoted_cell(inside, ended)?,
                _ => self.plain_cell(rest),
            };
            cells.push(cell);
            if after.as_bytes().first() == Some(&self.delimiter) {
                rest = &after[1..];
                continue;
            }
            let ending = line_ending(after, ended).ok_or(NoRow::NeedsMoreText)?;
            if ending.is_empty() && !after.is_empty() {
                let cause = format!("cell {} has text after its closing quote", cells.len());
                return Err(NoRow::Malformed(Error::new(cause).hint(QUOTE_ADVICE)));
            }
            let bytes = text.len() - after.len() + ending.len();
            return Ok(Row { cells, bytes, ending });
        }
        Err(NoRow::Malformed(Error::new(format!("the row has more than {MAX_CELLS} cells"))))
    }

    fn plain_cell(self, text: &str) -> (Cell<'_>, &str) {
        let end = memchr3(self.delimiter, b'\n', b'\r', text.as_bytes());
        let (cell, after) = text.split_at(end.unwrap_or(text.len()));
        (Cell { text: cell.into(), quoted: false }, after)
    }
}

/// The cell that starts just after an opening quote, and the text after its closing quote.
fn quoted_cell(inside: &str, ended: bool) -> Result<(Cell<'_>, &str), NoRow> {
    let mut from = 0;
    while let Some(quote) = memchr(b'"', &inside.as_bytes()[from..]).map(|at| from + at) {
        let (cell, after) = (&inside[..quote], &inside[quote + 1..]);
        if !after.starts_with('"') {
            let text = if from == 0 { cell.into() } else { cell.replace("\"\"", "\"").into() };
            return Ok((Cell { text, quoted: true }, after));
        }
        from = quote + 2;
    }
    Err(if ended {
        NoRow::Malformed(Error::new("a quote opens here and is never closed").hint(QUOTE_ADVICE))
    } else {
        NoRow::NeedsMoreText
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_written_row_reads_back_and_no_part_of_it_passes_for_a_row() {
        let dialect = Dialect { delimiter: b',', quotes: true };
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..2000 {
            let (mut cells, mut written) = (Vec::new(), Vec::new());
            for _ in 0..rng.usize(1..4) {
                let cell: String = (0..rng.usize(..4))
                    .filter_map(|_| rng.choice(['a', 'é', ' ', ',', '"', '\n', '\r']))
                    .collect();
                let quote = rng.bool() || cell.contains([',', '"', '\n', '\r']);
                written.push(if quote {
                    format!("\"{}\"", cell.replace('"', "\"\""))
                } else {
                    cell.clone()
                });
                cells.push(cell);
            }
            let line = written.join(",") + rng.choice(["\n", "\r\n"]).unwrap();
            let row = dialect.split(&line, false).unwrap();
            assert_eq!(row.cells.iter().map(|cell| &*cell.text).collect::<Vec<_>>(), cells);
            assert_eq!(row.bytes, line.len());
            for (cut, _) in line.char_indices() {
                assert!(matches!(dialect.split(&line[..cut], false), Err(NoRow::NeedsMoreText)));
            }
        }
    }
}
