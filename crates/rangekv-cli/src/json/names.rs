//! Keys and names of trees as members of a JSON object.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::escape;

/// Adds each as text, or else in base64 as a member whose name ends in `_b64`.
pub fn with_names(object: Value, names: &[(&str, &[u8])]) -> Value {
    names.iter().fold(object, |object, &(field, bytes)| with_name(object, field, Some(bytes)))
}

/// The same for one that may be null.
pub fn with_name(mut object: Value, field: &str, bytes: Option<&[u8]>) -> Value {
    match bytes.map(|bytes| (bytes, str::from_utf8(bytes))) {
        None => object[field] = Value::Null,
        // Control characters beyond ASCII would reach a terminal unescaped by JSON.
        Some((_, Ok(text))) if !text.chars().any(|c| c >= '\x7f' && escape::is_control(c)) => {
            object[field] = text.into()
        }
        Some((bytes, _)) => object[format!("{field}_b64")] = BASE64_STANDARD.encode(bytes).into(),
    }
    object
}
