//! The fields that the user named, and how a name is matched: exactly if possible, and otherwise
//! without regard to letter case and stray spaces.

use crate::error::{Error, Result};
use crate::escape;
use crate::json::{Members, Value};

/// How many of a row's names a message lists.
const LISTED_NAMES: usize = 20;

#[derive(clap::Args, Debug, Default, PartialEq)]
pub struct Fields {
    /// The field or column that holds the key; repeat it to join several with tabs [default: key]
    #[arg(long, value_name = "FIELD")]
    pub key: Vec<String>,
    /// The field or column that holds the value [default: the whole row as canonical JSON]
    #[arg(long, value_name = "FIELD")]
    pub value: Option<String>,
    /// Take each record's version from this field: RFC 3339, or Unix microseconds
    #[arg(long, value_name = "FIELD", conflicts_with = "at")]
    pub version_field: Option<String>,
}

/// A field that every row must have, and the flag that names it.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub name: &'a str,
    pub flag: &'static str,
}

impl Fields {
    /// The parts of the key, of which there is at least one.
    pub fn keys(&self) -> impl Iterator<Item = Wanted<'_>> {
        let names = self.key.iter().map(String::as_str).chain(self.key.is_empty().then_some("key"));
        names.map(|name| Wanted { name, flag: "--key" })
    }

    pub fn value(&self) -> Option<Wanted<'_>> {
        Some(Wanted { name: self.value.as_deref()?, flag: "--value" })
    }

    pub fn version(&self) -> Option<Wanted<'_>> {
        Some(Wanted { name: self.version_field.as_deref()?, flag: "--version-field" })
    }

    fn wanted(&self) -> impl Iterator<Item = Wanted<'_>> {
        self.keys().chain(self.value()).chain(self.version())
    }

    /// A wanted field that is not among these folded names.
    pub fn missing_from(&self, names: &[String]) -> Option<Wanted<'_>> {
        let mut others = self.value().into_iter().chain(self.version());
        (self.keys().find(|key| !names.iter().any(|name| self.is_key(*key, name))))
            .or_else(|| others.find(|wanted| !names.contains(&fold(wanted.name))))
    }

    /// Whether these flags let a row be in the form that `export` writes.
    pub fn allow_export_form(&self) -> bool {
        self.value.is_none()
            && self.key.len() <= 1
            && self.keys().all(|it| folds_to(it.name, "key"))
    }

    /// Whether the column with this folded name holds that part of the key.
    pub fn is_key(&self, part: Wanted<'_>, name: &str) -> bool {
        fold(part.name) == name || (name == "key_b64" && self.allow_export_form())
    }

    /// Whether the column with this folded name has a part in the record.
    pub fn uses(&self, name: &str) -> bool {
        self.value.is_none() || self.wanted().any(|wanted| fold(wanted.name) == name)
    }
}

impl Wanted<'_> {
    /// The position of this field among a row's members.
    pub fn position(self, row: &Members<'_>) -> Result<usize> {
        if let Some(exact) = row.iter().position(|(name, _)| name == self.name) {
            return Ok(exact);
        }
        let folded = fold(self.name);
        let mut alike = (0..row.len()).filter(|&at| fold(&row[at].0) == folded);
        let problem = match (alike.next(), alike.next()) {
            (Some(only), None) => return Ok(only),
            (Some(_), Some(_)) => "more than one field could be",
            (None, _) => "no field is named",
        };
        let names = list(row.iter().map(|(name, _)| &**name));
        Err(Error::new(format!("{problem} {}; the row has {names}", escape::quoted(self.name)))
            .hint(format!("name a field that every row has with {}", self.flag)))
    }

    pub fn of<'r, 'a>(self, row: &'r Members<'a>) -> Result<&'r Value<'a>> {
        Ok(&row[self.position(row)?].1)
    }
}

/// A name in lower case, with single spaces between its words and none around them.
pub fn fold(name: &str) -> String {
    let words: Vec<_> = name.split(is_space).filter(|word| !word.is_empty()).collect();
    words.join(" ").to_lowercase()
}

/// Whether `name` folds to a single ASCII `word`. It allocates nothing, so it suits every row.
pub fn folds_to(name: &str, word: &str) -> bool {
    name.trim_matches(is_space).eq_ignore_ascii_case(word)
}

fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

/// Names for a message.
pub fn list<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let mut listed: Vec<_> = names.by_ref().take(LISTED_NAMES).map(escape::quoted).collect();
    listed.extend(names.next().map(|_| "…".to_owned()));
    if listed.is_empty() { "none".into() } else { listed.join(", ") }
}
