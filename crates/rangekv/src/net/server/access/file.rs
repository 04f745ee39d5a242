//! Reads an access file. Whatever it does not know is an error, since a misspelt `prefix` would
//! otherwise grant a whole tree.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::LinkError;
use crate::record::{MAX_KEY_BYTES, MAX_TREE_NAME_BYTES};
use crate::sync::Rights;

const MAX_FILE_BYTES: usize = 16 << 20;
const GRANTS: &str = r#"a list of grants, such as [{ tree = "readings", prefix = "gw7/" }]"#;

/// One client, as the file has it.
pub(super) struct Entry {
    pub name: String,
    pub line: usize,
    /// At least one, with their line.
    pub secret_files: Option<(Vec<String>, usize)>,
    pub rights: Rights,
}

type Value<'a> = Spanned<DeValue<'a>>;

pub(super) fn refuse(path: &Path, line: Option<usize>, problem: impl ToString) -> LinkError {
    LinkError::Access { path: Some(path.to_owned()), line, problem: problem.to_string() }
}

/// A name goes into logs as it is.
pub(super) fn check_name(name: &str) -> Result<(), String> {
    let is_plain = |c: char| c.is_alphanumeric() || c.is_ascii_graphic() || c == ' ';
    if name.is_empty() || name.len() > 255 || !name.chars().all(is_plain) {
        return Err(
            "a client's name is 1 to 255 bytes of letters, digits, spaces and punctuation".into()
        );
    }
    Ok(())
}

/// The clients, in the file's order.
pub(super) fn read(path: &Path) -> Result<Vec<Entry>, LinkError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|source| refuse(path, None, format!("cannot read the access file: {source}")))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(refuse(path, None, "an access file has at most 16 MiB"));
    }
    let text = decode(&bytes)
        .map_err(|line| refuse(path, Some(line), "this is not UTF-8; save the file as that"))?;
    let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
    Parser { path, line_ends }.entries(&text)
}

/// UTF-8, or UTF-16 that says so by its mark. Fails with the line of the first bad byte.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let line_after = |text: &str| text.matches('\n').count() + 1;
    let (units, unit): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xff, 0xfe, units @ ..] if units.len() % 2 == 0 => (units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] if units.len() % 2 == 0 => (units, u16::from_be_bytes),
        _ => {
            return match bytes.utf8_chunks().next() {
                Some(chunk) if !chunk.invalid().is_empty() => Err(line_after(chunk.valid())),
                chunk => Ok(chunk.map_or("", |chunk| chunk.valid()).to_owned()),
            };
        }
    };
    let mut text = String::new();
    for character in char::decode_utf16(units.as_chunks().0.iter().copied().map(unit)) {
        text.push(character.map_err(|_| line_after(&text))?);
    }
    Ok(text)
}

struct Parser<'a> {
    path: &'a Path,
    line_ends: Vec<usize>,
}

impl Parser<'_> {
    fn entries(&self, text: &str) -> Result<Vec<Entry>, LinkError> {
        let top = DeTable::parse(text).map_err(|error| {
            let line = error.span().map(|span| self.line_at(span.start));
            refuse(self.path, line, format!("not valid TOML: {}", error.message()))
        })?;
        let mut entries = Vec::new();
        for (key, clients) in top.get_ref() {
            let clients = clients.get_ref().as_table().filter(|_| key.get_ref() == "client");
            let misplaced = || self.refuse(key, "expected a section such as [client.NAME]");
            for (name, settings) in clients.ok_or_else(misplaced)? {
                check_name(name.get_ref()).map_err(|problem| self.refuse(name, problem))?;
                entries.push(self.entry(name.get_ref(), self.line(name), settings)?);
            }
        }
        entries.sort_by_key(|entry| entry.line);
        Ok(entries)
    }

    fn entry(&self, name: &str, line: usize, settings: &Value<'_>) -> Result<Entry, LinkError> {
        let (mut secret_files, mut rights) = (None, Rights::new());
        let misplaced = || self.refuse(settings, "expected this under a section [client.NAME]");
        for (key, value) in settings.get_ref().as_table().ok_or_else(misplaced)? {
            match &**key.get_ref() {
                "secret-file" => secret_files = Some((self.files(value)?, self.line(key))),
                right @ ("read" | "write") => {
                    let not_a_list = || self.refuse(value, format!("expected {GRANTS}"));
                    for grant in value.get_ref().as_array().ok_or_else(not_a_list)?.iter() {
                        rights = match (right, self.grant(grant)?) {
                            ("read", ("*", prefix)) => rights.read_every_tree(prefix),
                            ("read", (tree, prefix)) => rights.read(tree, prefix),
                            (_, ("*", prefix)) => rights.write_every_tree(prefix),
                            (_, (tree, prefix)) => rights.write(tree, prefix),
                        };
                    }
                }
                other => {
                    let known = "a client has secret-file, read and write, and a name with a dot needs quotes";
                    return Err(self.refuse(key, format!("unknown key {other:?}; {known}")));
                }
            }
        }
        Ok(Entry { name: name.to_owned(), line, secret_files, rights })
    }

    /// One name, or a list of them.
    fn files(&self, value: &Value<'_>) -> Result<Vec<String>, LinkError> {
        match value.get_ref().as_array() {
            None => Ok(vec![self.text(value)?.into()]),
            Some(list) if list.is_empty() => Err(self.refuse(value, "this list names no file")),
            Some(list) => list.iter().map(|name| self.text(name).map(String::from)).collect(),
        }
    }

    /// The tree and the prefix.
    fn grant<'v>(&self, grant: &'v Value<'_>) -> Result<(&'v str, &'v str), LinkError> {
        let (mut tree, mut prefix) = ("", "");
        let not_a_grant = || self.refuse(grant, format!("expected {GRANTS}"));
        for (key, value) in grant.get_ref().as_table().ok_or_else(not_a_grant)? {
            let (field, limit) = match &**key.get_ref() {
                "tree" => (&mut tree, MAX_TREE_NAME_BYTES),
                "prefix" => (&mut prefix, MAX_KEY_BYTES),
                other => {
                    let problem = format!("unknown key {other:?}; a grant has tree and prefix");
                    return Err(self.refuse(key, problem));
                }
            };
            *field = self.text(value)?;
            if field.len() > limit {
                let problem = format!("a {} has at most {limit} bytes", key.get_ref());
                return Err(self.refuse(value, problem));
            }
        }
        Ok((tree, prefix))
    }

    fn text<'v>(&self, value: &'v Value<'_>) -> Result<&'v str, LinkError> {
        value.get_ref().as_str().ok_or_else(|| self.refuse(value, "expected text in quotes"))
    }

    fn refuse<T>(&self, at: &Spanned<T>, problem: impl ToString) -> LinkError {
        refuse(self.path, Some(self.line(at)), problem)
    }

    fn line<T>(&self, of: &Spanned<T>) -> usize {
        self.line_at(of.span().start)
    }

    fn line_at(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }
}
