//! Finds elements in the XML of S3, in which no element lies within another of its name.
//!
//! A strict parser would refuse a whole listing for one key with a control character, which some
//! servers send as it is.

/// What is between the tags of each element with this name, still escaped.
pub(super) fn elements<'a>(mut xml: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    let (start, end) = (format!("<{name}"), format!("</{name}>"));
    std::iter::from_fn(move || {
        loop {
            xml = xml.split_once(&start)?.1;
            if xml.starts_with(['>', '/', ' ', '\t', '\r', '\n']) {
                break;
            }
        }
        let (attributes, rest) = xml.split_once('>')?;
        let inner;
        (inner, xml) = if attributes.ends_with('/') { ("", rest) } else { rest.split_once(&end)? };
        Some(inner)
    })
}

/// The text of the first element with this name.
pub(super) fn text(xml: &str, name: &str) -> Option<String> {
    let mut pieces = elements(xml, name).next()?.split('&');
    let mut text = pieces.next()?.to_owned();
    for piece in pieces {
        let known = piece.split_once(';').and_then(|(name, rest)| Some((entity(name)?, rest)));
        let (first, rest) = known.unwrap_or(('&', piece));
        text.push(first);
        text.push_str(rest);
    }
    Some(text)
}

fn entity(name: &str) -> Option<char> {
    match name {
        "amp" => Some('&'),
        "apos" => Some('\''),
        "gt" => Some('>'),
        "lt" => Some('<'),
        "quot" => Some('"'),
        _ => char::from_u32(match name.strip_prefix("#x") {
            Some(digits) => u32::from_str_radix(digits, 16).ok()?,
            None => name.strip_prefix('#')?.parse().ok()?,
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_element_is_found_by_its_whole_name() {
        let xml = "<KeyCount>3</KeyCount><Key a='b'>1</Key><Key/><Key>3</Key><Key>cut";
        assert_eq!(Vec::from_iter(elements(xml, "Key")), ["1", "", "3"]);
    }

    #[test]
    fn text_is_unescaped_once() {
        let xml = "<Key>&amp;lt;&#x1;&#34;&odd;&#xd800;&</Key>";
        assert_eq!(text(xml, "Key").unwrap(), "&lt;\u{1}\"&odd;&#xd800;&");
    }
}
