//! Tells from the pieces of a row, without holding them, that its value will be too large.
//!
//! It checks no syntax, and never counts more than the value will have, apart from [`SLACK_BYTES`].
//! So a row that it lets pass may still be refused, but none that it refuses could be imported.

use rangekv::MAX_VALUE_BYTES;

use super::{number, value_too_large};
use crate::error::Result;

/// Room for the other fields of a row in export form, which are counted and not stored.
const SLACK_BYTES: u64 = 1 << 20;

/// A name or a number that is longer is not looked at.
const WORD_BYTES: usize = 128;

#[derive(Default)]
pub struct Gauge<'a> {
    /// The member that is the value, if that is not the whole row.
    field: Option<&'a str>,
    place: Place,
    depth: u64,
    /// Whether the row's latest member has had its colon.
    is_in_value: bool,
    /// The start of that member's name.
    name: Vec<u8>,
    /// The start of the number or literal being read.
    word: Vec<u8>,
    spelling: String,
    /// What a byte of that member adds to `quarters`.
    weight: u64,
    /// Quarters of a byte, since base64 has three in each character.
    quarters: u64,
}

#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    Outside,
    InString,
    AfterBackslash,
    /// So many digits of a `\u` escape are still to come.
    InDigits(u8),
}

impl<'a> Gauge<'a> {
    pub fn new(field: Option<&'a str>) -> Self {
        Self { field, ..Self::default() }
    }

    /// Takes the next piece of the row.
    pub fn add(&mut self, piece: &str) -> Result<()> {
        piece.bytes().for_each(|byte| self.step(byte));
        let is_too_large = self.quarters / 4 > MAX_VALUE_BYTES as u64 + SLACK_BYTES;
        if is_too_large { Err(value_too_large()) } else { Ok(()) }
    }

    fn step(&mut self, byte: u8) {
        let (place, counts) = match (self.place, byte) {
            (Place::Outside, _) => return self.step_outside(byte),
            (Place::InString, b'"') => (Place::Outside, true),
            (Place::InString, b'\\') => (Place::AfterBackslash, false),
            (Place::AfterBackslash, b'u') => (Place::InDigits(4), true),
            (Place::InString | Place::AfterBackslash, _) => (Place::InString, true),
            (Place::InDigits(1), _) => (Place::InString, false),
            (Place::InDigits(left), _) => (Place::InDigits(left - 1), false),
        };
        self.place = place;
        self.quarters += self.weight * u64::from(counts);
        if !self.is_in_value && self.name.len() < WORD_BYTES && !matches!(place, Place::Outside) {
            self.name.push(byte);
        }
    }

    fn step_outside(&mut self, byte: u8) {
        if byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.') {
            if self.word.len() < WORD_BYTES {
                self.word.push(byte);
            }
            return;
        }
        if !self.word.is_empty() {
            self.quarters += self.weight * self.word_bytes() as u64;
            self.word.clear();
        }
        match byte {
            b'"' => self.place = Place::InString,
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            b':' if self.depth == 1 => (self.is_in_value, self.weight) = (true, self.weigh()),
            b',' if self.depth == 1 => {
                (self.is_in_value, self.weight) = (false, if self.field.is_some() { 0 } else { 4 });
                self.name.clear();
            }
            b',' | b':' => {}
            _ => return,
        }
        self.quarters += self.weight;
    }

    fn word_bytes(&mut self) -> usize {
        if self.word.len() == WORD_BYTES {
            return 1;
        }
        if self.word[0].is_ascii_alphabetic() || number::is_plain(&self.word) {
            return self.word.len();
        }
        self.spelling.clear();
        let _ = number::write(&mut self.spelling, str::from_utf8(&self.word).unwrap_or("0"));
        self.spelling.len()
    }

    fn weigh(&self) -> u64 {
        let is_legible = self.name.len() < WORD_BYTES && !self.name.contains(&b'\\');
        let may_be_base64 = || self.name.windows(4).any(|part| part.eq_ignore_ascii_case(b"_b64"));
        match self.field {
            Some(field) if is_legible && self.name == field.as_bytes() => 4,
            Some(_) => 0,
            None if is_legible && !may_be_base64() => 4,
            None => 3,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(field: Option<&str>, row: &str) -> usize {
        let mut gauge = Gauge::new(field);
        row.split_inclusive(|_| true).try_for_each(|piece| gauge.add(piece)).unwrap();
        gauge.quarters as usize / 4
    }

    #[test]
    fn it_counts_what_is_stored_and_not_how_it_is_written() {
        for (written, stored) in [
            ("[ 1 , 1.50, 15e-1,1E3 ,-0.0, null ]", "[1,1.5,1.5,1000,0,null]"),
            (r#"{"a" : "\u0041\/, :]", "b": {"c":[true]}}"#, r#"{"a":"A/, :]","b":{"c":[true]}}"#),
        ] {
            // The colon is counted with the value.
            let row = format!(r#"{{"other": [2, 2], "v": {written}, "w": "v"}}"#);
            assert_eq!(bytes(Some("v"), &row), 1 + stored.len());
        }
        let encoded = format!(r#"{{"value_b64":"{}"}}"#, "A".repeat(400));
        assert!((300..305).contains(&bytes(None, &encoded)));
    }
}
