//! Makes a row's key of one field or several.
//!
//! Several are joined by tabs. Inside a field, each byte up to the line feed becomes a line feed and
//! the byte's hexadecimal digit. So a tab is less than any byte of a field: two keys are equal only
//! if all their fields are, and they sort by their first field, then their second, and so on. Users
//! store and type these keys, so the form must never change.

use std::borrow::Cow;

use super::fields::Fields;
use crate::error::{Error, Result};
use crate::escape;
use crate::json::{Members, Value};

const SEPARATOR: u8 = b'\t';
const ESCAPE: u8 = b'\n';
const ESCAPED: &[u8; ESCAPE as usize + 1] = b"0123456789a";

pub fn of_row<'a>(row: &'a Members<'_>, fields: &Fields) -> Result<Cow<'a, [u8]>> {
    let mut key = Vec::new();
    for (index, field) in fields.keys().enumerate() {
        let part = of_value(field.of(row)?)?;
        if fields.key.len() <= 1 {
            return Ok(part);
        }
        key.extend((index > 0).then_some(SEPARATOR));
        for &byte in &*part {
            match ESCAPED.get(usize::from(byte)) {
                Some(&digit) => key.extend([ESCAPE, digit]),
                None => key.push(byte),
            }
        }
    }
    Ok(key.into())
}

pub fn of_value<'a>(value: &'a Value<'_>) -> Result<Cow<'a, [u8]>> {
    match value {
        Value::Other(text) if !value.is_number() => Err(Error::new(format!(
            "the key is {}, not a string or a number",
            escape::quoted(text)
        ))
        .hint("mend the row, or choose another field with --key")),
        _ => value.bytes(),
    }
}
