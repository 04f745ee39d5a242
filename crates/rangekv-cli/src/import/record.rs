//! Makes a record of a row, whichever format the row came from.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use rangekv::Version;

use super::Format;
use super::fields::{self, Fields, folds_to};
use super::version::VersionFlags;
use crate::error::{Error, Result};
use crate::escape;
use crate::json::{self, Members, Value};

/// What to write for one row.
pub struct Record<'a> {
    pub key: Cow<'a, [u8]>,
    /// `None` for a tombstone.
    pub value: Option<Cow<'a, [u8]>>,
    /// `None` if the row does not say.
    pub version: Option<Version>,
    /// Whether the row was in the form that `export` writes.
    pub exported: bool,
    /// Whether the value is the text of a JSON `null`.
    pub null: bool,
}

impl<'a> Record<'a> {
    pub fn of(
        row: &'a Members<'_>,
        format: Format,
        fields: &Fields,
        versions: &VersionFlags,
    ) -> Result<Self> {
        let version_at = fields.version().map(|wanted| wanted.position(row)).transpose()?;
        let parse = |value: &Value<'_>| versions.parse(&value.text()?);
        let version = version_at.map(|at| parse(&row[at].1)).transpose()?;
        if fields.allow_export_form()
            && let Some(form) = ExportForm::of(row, version_at)
            && form.applies(format, fields)?
        {
            let record = form.record()?;
            let own = form.version.filter(|_| version.is_none()).map(parse).transpose()?;
            return Ok(Self { version: version.or(own), ..record });
        }
        let named = fields.value().map(|wanted| wanted.of(row)).transpose()?;
        let value = match named {
            Some(value) => value.text()?,
            None => {
                let mut whole = String::new();
                json::write_canonical_object(&mut whole, row, 0)?;
                whole.into()
            }
        };
        Ok(Self {
            key: key(fields.key().of(row)?)?,
            value: Some(bytes(value)),
            version,
            exported: false,
            null: matches!(named, Some(Value::Other("null"))),
        })
    }

    /// Reads a row in export form that may also name its tree. Its version is of no use.
    pub fn saved(row: &'a Members<'_>) -> Result<(Option<Cow<'a, [u8]>>, Self)> {
        let tree_at = row.iter().position(|(name, _)| matches!(&**name, "tree" | "tree_b64"));
        let form = ExportForm::of(row, tree_at).ok_or_else(|| {
            let names = fields::list(row.iter().map(|(name, _)| &**name));
            Error::new(format!("the row has {names}, so it is not a saved record"))
                .hint("--restore reads what `sync --save-replaced` or `export` wrote")
        })?;
        let tree = match tree_at.map(|at| (&*row[at].0, &row[at].1)) {
            None => None,
            Some(("tree", Value::String(name))) => Some(name.as_bytes().into()),
            Some(("tree", _)) => return Err(Error::new("\"tree\" is not a string")),
            Some((name, encoded)) => Some(base64(name, encoded)?),
        };
        // The usual advice names flags that --restore does not take.
        Ok((tree, form.record().map_err(|error| error.hint("mend the row, or remove it"))?))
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
}

impl<'r, 'a> ExportForm<'r, 'a> {
    /// The member at `other_at` may have any name.
    fn of(row: &'r Members<'a>, other_at: Option<usize>) -> Option<Self> {
        let mut form = Self::default();
        for (at, (name, value)) in row.iter().enumerate() {
            let slots = [
                ("key", &mut form.key),
                ("value", &mut form.value),
                ("key_b64", &mut form.key_b64),
                ("value_b64", &mut form.value_b64),
                ("deleted", &mut form.deleted),
                ("version", &mut form.version),
            ];
            match slots.into_iter().find(|(word, _)| folds_to(name, word)) {
                Some(("version", _)) | None if other_at == Some(at) => {}
                Some((_, slot @ None)) => *slot = Some(value),
                _ => return None,
            }
        }
        Some(form)
    }

    /// Whether to read the row as an export. That is settled before its content is read, so a
    /// broken export is an error, and never a row of another kind.
    fn applies(&self, format: Format, fields: &Fields) -> Result<bool> {
        if format == Format::Jsonl {
            return Ok(fields.key.is_none() || self.is_typed_as_exported());
        }
        // `export` writes no tables, so a table's "version" or "deleted" may mean anything.
        let has_value = self.value.or(self.value_b64).is_some();
        let (column, or_as_versions) = match (self.deleted, self.version) {
            (None, None) => return Ok(has_value),
            _ if !has_value || fields.key.is_some() => return Ok(false),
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

    fn record(&self) -> Result<Record<'r>> {
        let key = match (self.key, self.key_b64) {
            (Some(text), None) => key(text)?,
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
            (Some(_), None, false) => return Err(refuse("\"value\" is not a string")),
            (None, Some(encoded), false) => Some(base64("value_b64", encoded)?),
            (None | Some(Value::Other("null")), None, true) => None,
            _ => {
                return Err(refuse(
                    "the row must have one of \"value\", \"value_b64\" and \"deleted\": true",
                ));
            }
        };
        Ok(Record { key, value, version: None, exported: true, null: false })
    }
}

fn key<'a>(value: &'a Value<'_>) -> Result<Cow<'a, [u8]>> {
    match value {
        Value::Other(text) if !value.is_number() => Err(Error::new(format!(
            "the key is {}, not a string or a number",
            escape::quoted(text)
        ))
        .hint("mend the row, or choose another field with --key")),
        _ => Ok(bytes(value.text()?)),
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

fn bytes(text: Cow<'_, str>) -> Cow<'_, [u8]> {
    match text {
        Cow::Borrowed(text) => text.as_bytes().into(),
        Cow::Owned(text) => text.into_bytes().into(),
    }
}
