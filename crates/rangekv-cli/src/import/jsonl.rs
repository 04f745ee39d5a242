//! Reads JSON Lines: one object on each line that is not blank.

use rangekv::Store;
use serde::de::IgnoredAny;

use super::long_line::{self, LONG_LINE_BYTES};
use super::text::{Text, first_line};
use crate::error::{Error, Result};
use crate::escape;
use crate::json::{self, Members};

const ONE_A_LINE: &str = "JSON Lines has one JSON object on each line";

/// What to make of a last line that ends in the middle of its object.
#[derive(Clone, Copy, PartialEq)]
pub enum LastLine {
    MustBeWhole,
    /// The file is appended to, and its writer may have been killed.
    MayBeCut,
}

/// Calls `each` for every row, and adds the line to its errors. Returns the place of a last line
/// that was cut short, and skipped. `value_field` and `store` are for [`long_line::read`].
pub fn read(
    text: &mut Text,
    last_line: LastLine,
    value_field: Option<&str>,
    store: &Store,
    each: &mut dyn FnMut(&Members<'_>) -> Result<()>,
) -> Result<Option<String>> {
    text.may_end_mid_character = last_line == LastLine::MayBeCut;
    while !(text.ended() && text.rest().is_empty()) {
        // An array is often one enormous line, so it is refused before that line is read.
        if text.rest().starts_with('[') {
            return Err(not_an_object(text.rest()).at(text.place(0)));
        }
        let long;
        let (line, bytes, has_ending) = match first_line(text.rest(), text.ended()) {
            Some((line, bytes)) => (line, bytes, line.len() < bytes),
            None if text.rest().len() < LONG_LINE_BYTES => {
                text.extend(ONE_A_LINE)?;
                continue;
            }
            None => {
                let start = text.rest().trim_start_matches('\u{feff}').trim_start();
                if start.starts_with(|c| !matches!(c, '{' | '\0')) {
                    return Err(not_an_object(start).at(text.place(0)));
                }
                long = long_line::read(text, value_field, store, ONE_A_LINE)?;
                // Its ending is left, and reads as a blank line.
                (&*long, 0, !text.rest().is_empty())
            }
        };
        if last_line == LastLine::MayBeCut && !has_ending && is_cut_short(line) {
            return Ok(Some(text.place(0)));
        }
        // Files joined with `cat` keep their byte-order marks.
        let line = line.trim_start_matches('\u{feff}');
        let row = match line.trim_start() {
            "" => Ok(()),
            start if start.starts_with('{') => json::members(line).and_then(|row| each(&row)),
            start => Err(not_an_object(start)),
        };
        row.map_err(|error| error.at(text.place(0)))?;
        text.consume(bytes);
    }
    Ok(None)
}

/// Whether `line` is the start of an object. A power cut can leave zeros in place of the rest.
fn is_cut_short(line: &str) -> bool {
    let written = line.trim_end_matches('\0');
    let ends_early =
        || serde_json::from_str::<IgnoredAny>(written).is_err_and(|error| error.is_eof());
    written.is_empty() || (written.starts_with('{') && ends_early())
}

fn not_an_object(line: &str) -> Error {
    if line.starts_with('[') {
        return Error::new("this is a JSON array, not an object")
            .hint(format!("{ONE_A_LINE}: convert an array of them with `jq -c '.[]'`"));
    }
    Error::new(format!("{} is not a JSON object", escape::quoted(line)))
        .hint("remove the line, or give --format csv for a table")
}
