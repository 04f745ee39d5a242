//! Makes a record of a row, whichever format the row came from.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use rangekv::Version;

use super::fields::{self, Fields, folds_to};
use super::version::VersionFlags;
use super::{Format, key};
use crate::args::time;
use crate::error::{Error, Result};
use crate::escape;
use crate::json::{self, Members, Value};

/// What to write for one row.
pub struct Record<'a> {
    /// `None` if the row names no tree.
    pub tree: Option<Cow<'a, [u8]>>,
    pub key: Cow<'a, [u8]>,
    /// `None` for a tombstone.
    pub value: Option<Cow<'a, [u8]>>,
    /// `None` if the row does not say.
    pub version: Option<Version>,
    /// Whether the row was in the form that `export` writes.
    pub exported: bool,
    /// Whether the value is the text of a JSON `null`.
    pub null: bool,
    /// Whether the row says that its tree holds documents.
    pub is_document: bool,
}

impl<'a> Record<'a> {
    /// If the rows are `for_documents`, their JSON is not made canonical: numbers keep their digits.
    pub fn of(
        row: &'a Members<'_>,
        format: Format,
        fields: &Fields,
        versions: &VersionFlags,
        for_documents: bool,
    ) -> Result<Self> {
        let version_at = fields.version().map(|wanted| wanted.position(row)).transpose()?;
        let parse = |value: &Value<'_>| versions.parse(&value.text()?);
        let version = version_at.map(|at| parse(&row[at].1)).transpose()?;
        let (mark_at, tree_at) =
            mark_position(row).and_then(|at| Some((at, tree_position(row)?))).unzip();
        let tree = tree_at.map(|at| tree(row, at)).transpose()?;
        if fields.allow_export_form()
            && let Some(form) = ExportForm::of(row, &[version_at, mark_at, tree_at])
            && form.applies(format, fields, for_documents && tree.is_none())?
        {
            let record = form.record(for_documents)?;
            let own = form.version.filter(|_| version.is_none()).map(parse).transpose()?;
            return Ok(Self { tree, version: version.or(own), ..record });
        }
        let named = fields.value().map(|wanted| wanted.of(row)).transpose()?;
        let value = match named {
            Some(value) if for_documents => value.verbatim().as_bytes().into(),
            Some(value) => value.bytes()?,
            None if for_documents => json::verbatim_object(row).into_bytes().into(),
            None => {
                let mut whole = String::new();
                json::write_canonical_object(&mut whole, row, 0)?;
                whole.into_bytes().into()
            }
        };
        Ok(Self {
            tree,
            key: key::of_row(row, fields)?,
            value: Some(value),
            version,
            exported: false,
            null: matches!(named, Some(Value::Other("null"))),
            is_document: false,
        })
    }

    /// The tree that the record goes to, if the command line allows `only` one.
    pub fn tree_within<'t>(&'t self, only: Option<&'t [u8]>) -> Result<&'t [u8]> {
        let tree = self.tree.as_deref().or(only).unwrap_or_default();
        if only.is_some_and(|only| only != tree) {
            return Err(Error::new(format!("the row belongs to tree {}", escape::quoted(tree)))
                .hint("leave out --tree, which is for rows that name none"));
        }
        Ok(tree)
    }

    /// Reads a row in export form that may also name its tree, and say when it was replaced. Its
    /// version is of no use.
    pub fn saved(row: &'a Members<'_>) -> Result<(Self, Option<Version>)> {
        let (tree_at, time_at) = (tree_position(row), position(row, "replaced_at"));
        let form =
            ExportForm::of(row, &[tree_at, time_at, mark_position(row), reverted_position(row)])
                .ok_or_else(|| {
                    let names = fields::list(row.iter().map(|(name, _)| &**name));
                    Error::new(format!("the row has {names}, so it is not a saved record"))
                        .hint("--restore reads what `sync --save-replaced` or `export` wrote")
                })?;
        let replaced_at = |at: usize| {
            time::rfc3339(&row[at].1.text()?, None)
                .map_err(|_| Error::new("\"replaced_at\" is not a time in RFC 3339"))
        };
        // The usual advice names flags that --restore does not take.
        let record =
            form.record(false).map_err(|error| error.hint("mend the row, or remove it"))?;
        let tree = tree_at.map(|at| tree(row, at)).transpose()?;
        Ok((Self { tree, ..record }, time_at.map(replaced_at).transpose()?))
    }
}

fn position(row: &Members<'_>, name: &str) -> Option<usize> {
    row.iter().position(|member| member.0 == name)
}

fn true_position(row: &Members<'_>, name: &str) -> Option<usize> {
    position(row, name).filter(|&at| matches!(row[at].1, Value::Other("true")))
}

fn tree_position(row: &Members<'_>) -> Option<usize> {
    position(row, "tree").or_else(|| position(row, "tree_b64"))
}

/// Where a line of `export --all-trees` says that it is one.
fn mark_position(row: &Members<'_>) -> Option<usize> {
    true_position(row, "all_trees")
}

/// Where a saved line says that a revert gave its record up.
pub fn reverted_position(row: &Members<'_>) -> Option<usize> {
    true_position(row, "reverted")
}

/// Where a line of a tree of documents says that it is one. A user's own field of that name is hardly
/// `true` beside an object called `value`, or a delete.
fn document_mark_position(row: &Members<'_>) -> Option<usize> {
    true_position(row, "document").filter(|_| {
        position(row, "value").is_some_and(|at| is_object(&row[at].1))
            || true_position(row, "deleted").is_some()
    })
}

fn is_object(value: &Value<'_>) -> bool {
    matches!(value, Value::Other(text) if text.starts_with('{'))
}

fn tree<'a>(row: &'a Members<'_>, at: usize) -> Result<Cow<'a, [u8]>> {
    match (&*row[at].0, &row[at].1) {
        ("tree", Value::String(name)) => Ok(name.as_bytes().into()),
        ("tree", _) => Err(Error::new("\"tree\" is not a string")),
        (name, encoded) => base64(name, encoded),
    }
}

/// A row that has no other fields than `export` writes.
#[derive(Default)]
struct ExportForm<'r, 'a> {
    key: Option<&'r Value<'a>>,
    key_b64: Option<&'r Value<'a>>,
    value: Option<&'r Value<'a>>,
    value_b64: Option<&'r Value<'a>>,
    version: Option<&'r Value<'a>>,
    deleted: Option<&'r Value<'a>>,
    is_document: bool,
}

impl<'r, 'a> ExportForm<'r, 'a> {
    /// The members at `others` may have any names.
    fn of(row: &'r Members<'a>, others: &[Option<usize>]) -> Option<Self> {
        let mark_at = document_mark_position(row);
        let mut form = Self { is_document: mark_at.is_some(), ..Self::default() };
        for (at, (name, value)) in row.iter().enumerate().filter(|(at, _)| Some(*at) != mark_at) {
            let slots = [
                ("key", &mut form.key),
                ("value", &mut form.value),
                ("key_b64", &mut form.key_b64),
                ("value_b64", &mut form.value_b64),
                ("deleted", &mut form.deleted),
                ("version", &mut form.version),
            ];
            match slots.into_iter().find(|(word, _)| folds_to(name, word)) {
                Some(("version", _)) | None if others.contains(&Some(at)) => {}
                Some((_, slot @ None)) => *slot = Some(value),
                _ => return None,
            }
        }
        Some(form)
    }

    /// Whether to read the row as an export. That is settled before its content is read, so a
    /// broken export is an error, and never a row of another kind.
    fn applies(&self, format: Format, fields: &Fields, for_documents: bool) -> Result<bool> {
        // Such a value can be no document, so the row that has the named key is one.
        let is_mere_text = |value: &Value<'_>| !value.verbatim().trim_start().starts_with('{');
        if for_documents
            && !fields.key.is_empty()
            && self.value.is_some_and(is_mere_text)
            && self.deleted.is_none()
        {
            return Ok(false);
        }
        if format == Format::Jsonl {
            return Ok(fields.key.is_empty() || self.is_document || self.is_typed_as_exported());
        }
        // `export` writes no tables, so a table's "version" or "deleted" may mean anything.
        let has_value = self.value.or(self.value_b64).is_some();
        let (column, or_as_versions) = match (self.deleted, self.version) {
            (None, None) => return Ok(has_value),
            _ if !has_value || !fields.key.is_empty() => return Ok(false),
            (Some(_), _) => ("deleted", ""),
            (None, Some(_)) => {
                ("version", ", or --version-field version if it holds the times of the records")
            }
        };
        Err(Error::new(format!(
            "the column \"{column}\" beside the key and value could mean several things"
        ))
        .hint(format!(
            "give --value value to leave it out, or --key key to store whole rows{or_as_versions}"
        )))
    }

    fn is_typed_as_exported(&self) -> bool {
        let is_integer = |value: &Value<'_>| matches!(value, Value::Other(text) if text.bytes().all(|byte| byte.is_ascii_digit()));
        let has_content = matches!(
            (self.value, self.deleted),
            (Some(Value::String(_)), None | Some(Value::Other("false")))
                | (None | Some(Value::Other("null")), Some(Value::Other("true")))
        );
        self.key_b64.or(self.value_b64).is_some()
            || (has_content && self.version.is_none_or(is_integer))
    }

    fn record(&self, for_documents: bool) -> Result<Record<'r>> {
        let key = match (self.key, self.key_b64) {
            (Some(text), None) => key::of_value(text)?,
            (None, Some(encoded)) => base64("key_b64", encoded)?,
            _ => {
                return Err(Error::new("the row must have one of \"key\" and \"key_b64\"")
                    .hint("or name the key's field with --key"));
            }
        };
        let refuse = |cause: &str| {
            Error::new(cause).hint("mend the row; or give --value FIELD to store a field of any type, or --key key to store the whole row")
        };
        let deleted = match self.deleted {
            None | Some(Value::Other("false")) => false,
            Some(Value::Other("true")) => true,
            Some(_) => return Err(refuse("\"deleted\" must be true or false")),
        };
        let value = match (self.value, self.value_b64, deleted) {
            (Some(Value::String(text)), None, false) => Some(text.as_bytes().into()),
            (Some(Value::Other(json)), None, false) if for_documents || self.is_document => {
                Some(json.as_bytes().into())
            }
            (Some(value), None, false) if is_object(value) => {
                return Err(refuse("\"value\" is not a string")
                    .hint_first("give --documents if the values are documents"));
            }
            (Some(_), None, false) => return Err(refuse("\"value\" is not a string")),
            (None, Some(encoded), false) => Some(base64("value_b64", encoded)?),
            (None | Some(Value::Other("null")), None, true) => None,
            _ => {
                return Err(refuse(
                    "the row must have one of \"value\", \"value_b64\" and \"deleted\": true",
                ));
            }
        };
        let is_document = self.is_document;
        Ok(Record {
            tree: None,
            key,
            value,
            version: None,
            exported: true,
            null: false,
            is_document,
        })
    }
}

fn base64<'a>(name: &str, value: &Value<'_>) -> Result<Cow<'a, [u8]>> {
    let refuse = |cause: String| {
        Error::new(format!("\"{name}\" is not base64: {cause}"))
            .hint("use the standard alphabet, with padding")
    };
    match value {
        Value::String(text) => BASE64_STANDARD
            .decode(&**text)
            .map(Cow::Owned)
            .map_err(|error| refuse(error.to_string())),
        Value::Other(_) => Err(refuse("it is not a string".into())),
    }
}
