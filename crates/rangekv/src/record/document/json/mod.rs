//! JSON as documents see it: objects, and whole values. Equal values have equal text, whoever wrote
//! them, and numbers keep their digits.
//!
//! It does without serde_json, which would change type inference in every program that links it.

mod reader;

use std::fmt::Write;

use self::reader::Reader;

/// How many objects and arrays may lie within each other, the document itself included.
pub(super) const MAX_DEPTH: usize = 64;

#[derive(Clone, PartialEq)]
pub(crate) enum Json {
    /// Its members, sorted by name.
    Object(Vec<(String, Json)>),
    /// The text of an array or a scalar, with no spaces, sorted members and the fewest escapes.
    Whole(String),
}

impl Json {
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        Self::parse_at(text, 0)
    }

    /// For a value that lies within `depth` others.
    pub(super) fn parse_at(text: &[u8], depth: usize) -> Result<Self, String> {
        Reader::all(text, |reader| reader.value(depth))
    }

    /// The items of an array, or else the one value that `text` is.
    pub fn items(text: &str) -> Result<Vec<Self>, String> {
        let mut items = Vec::new();
        Reader::all(text.as_bytes(), |reader| match reader.eat(b'[') {
            true => reader.list(b']', |reader| reader.value(1).map(|item| items.push(item))),
            false => reader.value(0).map(|item| items.push(item)),
        })?;
        Ok(items)
    }

    /// What the `text` of a string stands for.
    pub fn string(text: &str) -> Result<String, String> {
        Reader::all(text.as_bytes(), Reader::string)
    }

    pub fn text(&self) -> String {
        let mut out = String::new();
        self.write(&mut out);
        out
    }

    pub fn member(&self, name: &str) -> Option<&Self> {
        let Self::Object(members) = self else { return None };
        let at = members.binary_search_by(|(other, _)| other[..].cmp(name)).ok()?;
        Some(&members[at].1)
    }

    /// Whether this is `old`, or what becomes of that in a program that reads its numbers as floats.
    pub fn is_copy_of(&self, old: &Self) -> bool {
        match (self, old) {
            (Self::Object(new), Self::Object(old)) => {
                new.len() == old.len()
                    && new
                        .iter()
                        .zip(old)
                        .all(|(new, old)| new.0 == old.0 && new.1.is_copy_of(&old.1))
            }
            (Self::Whole(new), Self::Whole(old)) => {
                let (mut new, mut old) = (Reader::new(new), Reader::new(old));
                let are_equal = new.rest() == old.rest();
                while !(are_equal || (new.rest().is_empty() && old.rest().is_empty())) {
                    let (new, old) = (new.token(), old.token());
                    if new != old && !is_float_of(new, old) {
                        return false;
                    }
                }
                true
            }
            _ => false,
        }
    }

    fn write(&self, out: &mut String) {
        match self {
            Self::Whole(text) => out.push_str(text),
            Self::Object(members) => {
                out.push('{');
                for (index, (name, value)) in members.iter().enumerate() {
                    out.extend((index > 0).then_some(','));
                    quote(name, out);
                    out.push(':');
                    value.write(out);
                }
                out.push('}');
            }
        }
    }
}

/// Whether `new` is how the float that is nearest to `old` is printed.
fn is_float_of(new: &str, old: &str) -> bool {
    let digits = |number: &str| {
        let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
        mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
    };
    let is_nearest =
        |float: f64| old.parse() == Ok(float) && digits(new) == digits(&format!("{float:e}"));
    new.contains(['.', 'e', 'E']) && new.parse().is_ok_and(is_nearest)
}

fn quote(text: &str, out: &mut String) {
    out.push('"');
    for character in text.chars() {
        match ESCAPES[1..].iter().find(|(_, meant)| *meant == character) {
            Some((letter, _)) => out.extend(['\\', *letter]),
            None if character < ' ' => _ = write!(out, "\\u{:04x}", u32::from(character)),
            None => out.push(character),
        }
    }
    out.push('"');
}

/// The first is read and never written.
const ESCAPES: [(char, char); 8] = [
    ('/', '/'),
    ('"', '"'),
    ('\\', '\\'),
    ('b', '\x08'),
    ('f', '\x0c'),
    ('n', '\n'),
    ('r', '\r'),
    ('t', '\t'),
];
