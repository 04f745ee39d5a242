//! Things in a table that are read as written, yet are often not what its author meant. Each kind
//! gets one warning, at the first row that shows it.

use super::header::Header;
use super::split::{Cell, Row};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Doubt {
    RepeatedHeader,
    Padding,
    SpacedKey,
    QuotesInTsv,
    Totals,
    Comment,
    CutShort,
    LoneCell,
}

impl Doubt {
    pub fn warning(self) -> &'static str {
        match self {
            Self::RepeatedHeader => "skipped this row and any others that repeat the header",
            Self::Padding => {
                "there are spaces after the delimiters, and they were kept as part of the cells"
            }
            Self::SpacedKey => "the key starts or ends with white space, which was kept",
            Self::QuotesInTsv => {
                "took the quotes around a cell for quoting; if they are part of the text, give --no-quotes"
            }
            Self::Totals => "this looks like a row of totals, and was imported like any other",
            Self::Comment => {
                "this looks like a comment, and was imported as a row; --comment '#' skips such lines"
            }
            Self::LoneCell => {
                "this row has a single cell, so it may be a note, and was imported like any other"
            }
            Self::CutShort => {
                "the last row lacks cells and a line ending, so the file may be cut short"
            }
        }
    }

    /// The first doubt about a row of data whose key has the parts `key`.
    pub fn about<'a>(
        header: &Header,
        row: &Row<'_>,
        mut key: impl Iterator<Item = &'a str> + Clone,
        was_short: bool,
    ) -> Option<Self> {
        let first = &row.cells[0];
        let is_comment = !first.quoted
            && first.text.strip_prefix('#').is_some_and(|rest| was_short || rest.starts_with(' '));
        let is_padded = |cell: &Cell<'_>| !cell.quoted && cell.text.starts_with(' ');
        let is_totals = ["total", "totals", "grand total", "sum"]
            .iter()
            .any(|word| key.clone().any(|part| part.eq_ignore_ascii_case(word)));
        let rarely_quotes = header.dialect.delimiter == b'\t' && !header.quoted;
        if is_comment {
            Some(Self::Comment)
        } else if was_short && row.ending.is_empty() {
            Some(Self::CutShort)
        } else if was_short && header.names.len() > 2 && row.filled() == 1 {
            Some(Self::LoneCell)
        } else if header.padded && row.cells[1..].iter().all(is_padded) {
            Some(Self::Padding)
        } else if key.any(|part| part.trim() != part) {
            Some(Self::SpacedKey)
        } else if rarely_quotes && row.cells.iter().any(is_oddly_quoted) {
            Some(Self::QuotesInTsv)
        } else {
            (is_totals && row.filled() < header.names.len()).then_some(Self::Totals)
        }
    }
}

/// Databases write TSV without quoting, and spreadsheets quote only where they must. So quotes
/// that nothing calls for, or that enclose what look like whole rows, may be text.
fn is_oddly_quoted(cell: &Cell<'_>) -> bool {
    let has = |marks: &[char]| cell.text.contains(marks);
    cell.quoted && (!has(&['\t', '\n', '\r', '"', ',']) || (has(&['\t']) && has(&['\n'])))
}
