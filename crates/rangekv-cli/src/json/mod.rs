//! JSON as this program writes it, and the parts of a JSON text without loss: serde_json checks the
//! syntax, while numbers stay the text that they were written as.

mod canonical;
mod gauge;
mod line;
mod names;
mod number;

use std::borrow::Cow;
use std::fmt;

use rangekv::MAX_VALUE_BYTES;
use serde::Deserializer;
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::error::{Error, Result};
use crate::{escape, output};

pub use canonical::{write_canonical, write_canonical_object};
pub use gauge::Gauge;
pub use line::{Line, Origin, bytes_member};
pub use names::{with_name, with_names};

/// The longest line that `import` reads and `export` writes: the largest value in base64, and room
/// to spare.
pub const MAX_LINE_BYTES: usize = 384 << 20;

/// A value whose syntax is known to be right.
#[derive(Debug)]
pub enum Value<'a> {
    String(Cow<'a, str>),
    /// The source text of anything but a string.
    Other(&'a str),
}

impl<'a> Value<'a> {
    fn new(raw: &'a RawValue) -> Result<Self> {
        Ok(match raw.get() {
            text if text.starts_with('"') => Self::String(unquote(text)?),
            text => Self::Other(text),
        })
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Self::Other(text) if text.starts_with(|c: char| c == '-' || c.is_ascii_digit()))
    }

    /// A string's own text, or anything else as canonical JSON.
    pub fn text(&self) -> Result<Cow<'_, str>> {
        if let Self::String(text) = self {
            return Ok(Cow::Borrowed(text));
        }
        let mut text = String::new();
        write_canonical(&mut text, self, 0)?;
        Ok(text.into())
    }

    /// A string's own text, or anything else as it was written.
    pub fn verbatim(&self) -> &str {
        match self {
            Self::String(text) => text,
            Self::Other(text) => text,
        }
    }

    /// The bytes of [`Value::text`].
    pub fn bytes(&self) -> Result<Cow<'_, [u8]>> {
        Ok(match self.text()? {
            Cow::Borrowed(text) => text.as_bytes().into(),
            Cow::Owned(text) => text.into_bytes().into(),
        })
    }
}

/// The names and values of an object, or of a table's row.
pub type Members<'a> = Vec<(Cow<'a, str>, Value<'a>)>;

/// From this many members on, an object is checked for repeats whenever their number has doubled.
const MANY_MEMBERS: usize = 1024;

/// Parses an object into its members, sorted by name. No name may occur twice.
pub fn members(text: &str) -> Result<Members<'_>> {
    let mut members = Members::new();
    each_part(text, |name, value| {
        members.push((unquote(name.map_or("\"\"", RawValue::get))?, Value::new(value)?));
        let has_doubled = members.len() >= MANY_MEMBERS && members.len().is_power_of_two();
        if has_doubled { sort(&mut members) } else { Ok(()) }
    })?;
    sort(&mut members).map(|()| members)
}

fn sort(members: &mut Members<'_>) -> Result<()> {
    members.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    match members.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        Some(pair) => Err(Error::new(format!(
            "an object has the member {} twice",
            escape::quoted(&*pair[0].0)
        ))
        .hint("remove the one that is wrong")),
        None => Ok(()),
    }
}

/// Visits the members of an object, or the items of an array, which have no names. It holds none.
fn each_part<'a>(
    text: &'a str,
    mut visit: impl FnMut(Option<&'a RawValue>, &'a RawValue) -> Result<()>,
) -> Result<()> {
    let (mut parser, mut refusal) = (serde_json::Deserializer::from_str(text), None);
    let parts = Parts(|name, value| visit(name, value).map_err(|it| refusal = Some(it)).is_ok());
    let parsed = parser.deserialize_any(parts).and_then(|()| parser.end());
    parsed.map_err(|error| refusal.unwrap_or_else(|| syntax_error(text, &error)))
}

/// Its function says whether to go on.
struct Parts<F>(F);

impl<'a, F: FnMut(Option<&'a RawValue>, &'a RawValue) -> bool> Visitor<'a> for Parts<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some((name, value)) = map.next_entry()? {
            (self.0)(Some(name), value)
                .then_some(())
                .ok_or_else(|| de::Error::custom("refused"))?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            (self.0)(None, item).then_some(()).ok_or_else(|| de::Error::custom("refused"))?;
        }
        Ok(())
    }
}

fn value_too_large() -> Error {
    let limit = output::size(MAX_VALUE_BYTES as u64);
    Error::new(format!("the value is larger than the limit of {limit} ({MAX_VALUE_BYTES} bytes)"))
        .hint("split the row, or store one field of it with --value")
}

fn unquote(quoted: &str) -> Result<Cow<'_, str>> {
    if !quoted.contains('\\') {
        return Ok(quoted[1..quoted.len() - 1].into());
    }
    // Skipping a string checks everything about it but this.
    serde_json::from_str::<String>(quoted).map(Cow::Owned).map_err(|_| {
        Error::new(r"a string has half of a surrogate pair (\ud800 to \udfff), which is not text")
    })
}

fn syntax_error(text: &str, error: &serde_json::Error) -> Error {
    // The parser sees one line at a time, so its own line number is always 1.
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    if error.is_eof() {
        return Error::new(format!("invalid JSON: {cause}"))
            .hint("the line is cut short, or the object spans lines (`jq -c .` joins them)");
    }
    let at = text.floor_char_boundary(error.column().saturating_sub(1));
    let (column, found) = (text[..at].chars().count() + 1, escape::quoted(&text[at..]));
    Error::new(format!("invalid JSON: {cause} at column {column}, where the text is {found}"))
}

/// `text` as a JSON string that is safe to show on a terminal.
pub fn string(text: &str) -> String {
    let mut out = String::new();
    write_string(&mut out, text, escape::is_control);
    out
}

/// An object of these members, whose numbers keep their digits.
pub fn verbatim_object(members: &Members<'_>) -> String {
    let mut out = String::from("{");
    for (index, (name, value)) in members.iter().enumerate() {
        out.push_str(if index == 0 { "" } else { "," });
        write_string(&mut out, name, |_| false);
        out.push(':');
        match value {
            Value::String(text) => write_string(&mut out, text, |_| false),
            Value::Other(text) => out.push_str(text),
        }
    }
    out + "}"
}

/// Whether both are JSON objects, and mean the same.
pub fn are_same_object(one: &[u8], other: &[u8]) -> bool {
    let canonical = |json| {
        let json = str::from_utf8(json).ok().filter(|it| it.trim_start().starts_with('{'))?;
        let mut out = String::new();
        write_canonical_object(&mut out, &members(json).ok()?, 0).ok().map(|()| out)
    };
    canonical(one).is_some_and(|one| Some(one) == canonical(other))
}

/// Writes a JSON string. It escapes what JSON requires, and the characters that `also` picks.
pub fn write_string(out: &mut String, text: &str, also: impl Fn(char) -> bool) {
    out.push('"');
    let mut written = 0;
    for (at, c) in text.char_indices() {
        if c >= ' ' && c != '"' && c != '\\' && !also(c) {
            continue;
        }
        out.push_str(&text[written..at]);
        written = at + c.len_utf8();
        match c {
            '"' => out.push_str("\\\""),
            '\\' => out.push_str(r"\\"),
            '\n' => out.push_str(r"\n"),
            '\r' => out.push_str(r"\r"),
            '\t' => out.push_str(r"\t"),
            '\x08' => out.push_str(r"\b"),
            '\x0c' => out.push_str(r"\f"),
            _ => escape::write_json_escape(out, c),
        }
    }
    out.push_str(&text[written..]);
    out.push('"');
}
