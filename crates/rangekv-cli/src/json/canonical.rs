//! Canonical JSON: values that mean the same are the same bytes, and no others are.
//!
//! Stores filled on different machines are equal only while this form stays as it is.

use rangekv::MAX_VALUE_BYTES;

use super::{Members, Value, each_part, members, number, value_too_large, write_string};
use crate::error::{Error, Result};

/// Bounds the recursion, and with it how often one byte is parsed.
const MAX_DEPTH: usize = 128;

/// Writes a value that lies inside `depth` arrays and objects.
pub fn write_canonical(out: &mut String, value: &Value<'_>, depth: usize) -> Result<()> {
    if depth > MAX_DEPTH {
        return Err(Error::new(format!("the JSON is nested more than {MAX_DEPTH} deep")));
    }
    if out.len() > MAX_VALUE_BYTES {
        return Err(value_too_large());
    }
    match value {
        Value::String(text) => write_string(out, text, |_| false),
        Value::Other(text) if value.is_number() => number::write(out, text)?,
        Value::Other(text) if text.starts_with('{') => {
            write_canonical_object(out, &members(text)?, depth)?;
        }
        Value::Other(text) if text.starts_with('[') => {
            out.push('[');
            let mut separator = "";
            each_part(text, |_, item| {
                out.push_str(std::mem::replace(&mut separator, ","));
                write_canonical(out, &Value::new(item)?, depth + 1)
            })?;
            out.push(']');
        }
        Value::Other(literal) => out.push_str(literal),
    }
    Ok(())
}

/// Writes members that are already sorted by name.
pub fn write_canonical_object(out: &mut String, members: &Members<'_>, depth: usize) -> Result<()> {
    out.push('{');
    for (index, (name, value)) in members.iter().enumerate() {
        out.push_str(if index == 0 { "" } else { "," });
        write_string(out, name, |_| false);
        out.push(':');
        write_canonical(out, value, depth + 1)?;
    }
    out.push('}');
    Ok(())
}
