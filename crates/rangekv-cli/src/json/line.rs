//! A record as one line of JSON, which `import` reads back exactly.

use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use rangekv::Version;

use super::{MAX_LINE_BYTES, write_string};
use crate::escape;

/// The longest JSON string that leaves room in a line for the other fields.
const MAX_STRING_BYTES: usize = MAX_LINE_BYTES - (1 << 20);

/// What a line says of where its record was.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    /// Nothing: the export has one tree.
    OneTree,
    /// Its tree, and a mark that tells it from a user's row that has a field called `tree`.
    AllTrees { tree: &'a [u8] },
    /// Its tree, when a sync replaced it, in RFC 3339, and whether that was by a revert.
    Replaced { tree: &'a [u8], at: &'a str, is_reverted: bool },
}

/// A record, and what its line says of it.
pub struct Line<'a> {
    pub origin: Origin<'a>,
    pub key: &'a [u8],
    /// `None` for a tombstone.
    pub value: Option<&'a [u8]>,
    pub version: Option<Version>,
    /// Whether its tree holds documents. The value is then an object, and the line has a mark by which
    /// `import` makes such a tree.
    pub is_document: bool,
}

impl Line<'_> {
    /// Replaces `line` with this one, ended by a line feed.
    pub fn write(&self, line: &mut String) {
        line.clear();
        line.push('{');
        if let Origin::AllTrees { tree } | Origin::Replaced { tree, .. } = self.origin {
            bytes_member(line, "tree", tree);
            line.push(',');
        }
        bytes_member(line, "key", self.key);
        line.push(',');
        match self.value {
            Some(json) if self.is_document => line.extend(["\"value\":", &escape::json(json)]),
            Some(value) => bytes_member(line, "value", value),
            None => line.push_str("\"deleted\":true"),
        }
        if let Some(version) = self.version {
            let _ = write!(line, ",\"version\":{version}");
        }
        if self.is_document {
            line.push_str(",\"document\":true");
        }
        match self.origin {
            Origin::OneTree => {}
            Origin::AllTrees { .. } => line.push_str(",\"all_trees\":true"),
            Origin::Replaced { at, is_reverted, .. } => {
                line.extend([",\"replaced_at\":\"", at, "\""]);
                line.extend(is_reverted.then_some(",\"reverted\":true"));
            }
        }
        line.push_str("}\n");
    }
}

/// Appends `"name":"text"`, or `"name_b64":"base64"` if the bytes cannot be written as text.
pub fn bytes_member(line: &mut String, name: &str, bytes: &[u8]) {
    if let Some(text) = str::from_utf8(bytes).ok().filter(|text| fits_a_line(text)) {
        line.extend(["\"", name, "\":"]);
        write_string(line, text, escape::is_control);
    } else {
        line.extend(["\"", name, "_b64\":\""]);
        BASE64_STANDARD.encode_string(bytes, line);
        line.push('"');
    }
}

/// Escapes can make text six times as long, while base64 of the largest value always fits.
fn fits_a_line(text: &str) -> bool {
    let escaped_bytes = |c: char| match c {
        '"' | '\\' | '\n' | '\r' | '\t' => 2,
        _ if escape::is_control(c) => 6,
        _ => c.len_utf8(),
    };
    text.len() <= MAX_STRING_BYTES / 6
        || text.chars().map(escaped_bytes).sum::<usize>() <= MAX_STRING_BYTES
}
