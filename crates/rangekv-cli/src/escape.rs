//! Shows arbitrary bytes as text. Nothing that leaves this module can control a terminal.

use std::borrow::Cow;
use std::fmt::Write;

/// How much of a user's text a message repeats.
const QUOTED_BYTES: usize = 80;

/// One line from which the bytes can be recovered: backslashes are escaped too.
pub fn line(bytes: &[u8]) -> String {
    escape(bytes, |c| c == '\\' || is_control(c))
}

/// Text for people to read, with its line breaks and tabs.
pub fn text(bytes: &[u8]) -> String {
    escape(bytes, |c| is_control(c) && !matches!(c, '\n' | '\t'))
}

/// The beginning of a user's text in quotes, for a message.
pub fn quoted(bytes: impl AsRef<[u8]>) -> String {
    let bytes = bytes.as_ref();
    if bytes.len() <= QUOTED_BYTES {
        return format!("\"{}\"", line(bytes));
    }
    let starts_character = |&at: &usize| bytes[at] & 0xc0 != 0x80;
    let end = (QUOTED_BYTES - 3..=QUOTED_BYTES).rfind(starts_character);
    format!("\"{}…\"", line(&bytes[..end.unwrap_or(QUOTED_BYTES)]))
}

/// Two lower-case hexadecimal digits for each byte.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut digits, byte| {
        let _ = write!(digits, "{byte:02x}");
        digits
    })
}

/// Compact JSON as the same JSON that is safe to show on a terminal. Whatever is not safe lies within
/// a string, where an escape can stand for it.
pub fn json(json: &[u8]) -> Cow<'_, str> {
    let json = String::from_utf8_lossy(json);
    if !json.contains(is_control) {
        return json;
    }
    let mut out = String::with_capacity(json.len());
    for c in json.chars() {
        if is_control(c) { write_json_escape(&mut out, c) } else { out.push(c) }
    }
    out.into()
}

pub fn write_json_escape(out: &mut String, c: char) {
    for unit in c.encode_utf16(&mut [0; 2]) {
        let _ = write!(out, r"\u{unit:04x}");
    }
}

/// Control characters, and the marks that reorder the text around them.
pub fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(bytes: &[u8], must_escape: impl Fn(char) -> bool) -> String {
    let mut shown = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if must_escape(c) {
                let _ = write!(shown, "{}", c.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii());
            } else {
                shown.push(c);
            }
        }
        let _ = write!(shown, "{}", chunk.invalid().escape_ascii());
    }
    shown
}

/// A peer or an archive as the user typed it, on one line and with no password.
pub fn peer_name(typed: &std::ffi::OsStr) -> String {
    let name = line(typed.as_encoded_bytes());
    let login =
        name.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?)));
    let may_have_password = |scheme: &str| {
        scheme.chars().all(char::is_alphanumeric) && !["dir", "s3", "ssh"].contains(&scheme)
    };
    match login {
        Some((scheme, (login, rest)))
            if may_have_password(scheme) && (login.contains(':') || !login.contains('/')) =>
        {
            format!("{scheme}://{rest}")
        }
        _ => name,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_and_invalid_bytes_are_spelled_out() {
        let bytes = b"\x1b[2J\t\xc3\xa9\\\xff\xc2\x9b\n";
        assert_eq!(line(bytes), r"\x1b[2J\té\\\xff\xc2\x9b\n");
        assert_eq!(text(bytes), "\\x1b[2J\té\\\\xff\\xc2\\x9b\n");
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(quoted("€".repeat(99)), format!("\"{}…\"", "€".repeat(26)));
    }
}
