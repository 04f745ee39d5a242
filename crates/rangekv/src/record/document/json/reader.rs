//! Reads the grammar of RFC 8259.

use super::{ESCAPES, Json, MAX_DEPTH, quote};

pub(super) struct Reader<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Reader<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    /// Has `read` take all of `text`.
    pub fn all<T>(
        text: &'a [u8],
        read: impl FnOnce(&mut Self) -> Result<T, String>,
    ) -> Result<T, String> {
        let mut reader = Self { text: str::from_utf8(text).map_err(|_| "it is not UTF-8")?, at: 0 };
        let found = read(&mut reader)?;
        reader.skip_spaces();
        if reader.rest().is_empty() { Ok(found) } else { Err(reader.expected("the end")) }
    }

    pub fn value(&mut self, depth: usize) -> Result<Json, String> {
        self.skip_spaces();
        let mut text = String::new();
        if self.rest().starts_with(['{', '[']) && depth >= MAX_DEPTH {
            return Err(format!("it is nested deeper than the limit of {MAX_DEPTH} levels"));
        } else if self.eat(b'{') {
            return self.object(depth);
        } else if self.eat(b'[') {
            text.push('[');
            self.list(b']', |reader| {
                text.extend((text.len() > 1).then_some(','));
                reader.value(depth + 1).map(|item| item.write(&mut text))
            })?;
            text.push(']');
        } else if self.rest().starts_with('"') {
            quote(&self.string()?, &mut text);
        } else if let Some(word) =
            ["null", "true", "false"].into_iter().find(|it| self.rest().starts_with(it))
        {
            self.at += word.len();
            text.push_str(word);
        } else {
            text.push_str(self.number()?);
        }
        Ok(Json::Whole(text))
    }

    /// Of two members with one name, the last stands.
    fn object(&mut self, depth: usize) -> Result<Json, String> {
        let mut members = Vec::new();
        self.list(b'}', |reader| {
            let name = reader.string()?;
            reader.expect(b':', "a colon")?;
            reader.value(depth + 1).map(|value| members.push((name, value)))
        })?;
        members.reverse();
        members.sort_by(|one, other| one.0.cmp(&other.0));
        members.dedup_by(|one, other| one.0 == other.0);
        Ok(Json::Object(members))
    }

    /// Has `item` read what lies between the commas, up to `end`.
    pub fn list(
        &mut self,
        end: u8,
        mut item: impl FnMut(&mut Self) -> Result<(), String>,
    ) -> Result<(), String> {
        let mut is_first = true;
        while !self.eat(end) {
            if !std::mem::take(&mut is_first) {
                self.expect(b',', "a comma")?;
            }
            item(self)?;
        }
        Ok(())
    }

    pub fn string(&mut self) -> Result<String, String> {
        self.expect(b'"', "a string")?;
        let mut string = String::new();
        loop {
            string.push_str(self.take_while(|byte| byte >= b' ' && byte != b'"' && byte != b'\\'));
            if self.take("\"") {
                return Ok(string);
            } else if !self.take("\\") {
                return Err(self.expected("the end of a string"));
            }
            string.push(
                self.escape().ok_or_else(|| self.expected("an escape of a whole character"))?,
            );
        }
    }

    fn escape(&mut self) -> Option<char> {
        if let Some((_, meant)) =
            ESCAPES.iter().find(|(letter, _)| self.rest().starts_with(*letter))
        {
            self.at += 1;
            return Some(*meant);
        }
        let first = self.code_unit("u")?;
        let second =
            if (0xd800..0xdc00).contains(&first) { Some(self.code_unit("\\u")?) } else { None };
        char::decode_utf16([first].into_iter().chain(second)).next()?.ok()
    }

    fn code_unit(&mut self, mark: &str) -> Option<u16> {
        let digits = self.rest().strip_prefix(mark)?.get(..4).filter(|it| !it.starts_with('+'))?;
        self.at += mark.len() + digits.len();
        u16::from_str_radix(digits, 16).ok()
    }

    fn number(&mut self) -> Result<&'a str, String> {
        let (start, digits) =
            (self.at, |this: &mut Self| !this.take_while(|it| it.is_ascii_digit()).is_empty());
        self.take("-");
        let mut is_valid = self.take("0") || digits(self);
        if self.take(".") {
            is_valid &= digits(self);
        }
        if is_valid && (self.take("e") || self.take("E")) {
            _ = self.take("+") || self.take("-");
            is_valid &= digits(self);
        }
        if is_valid { Ok(&self.text[start..self.at]) } else { Err(self.expected("a value")) }
    }

    /// The next string, number or other character of a text that is known to be JSON.
    pub fn token(&mut self) -> &'a str {
        let start = self.at;
        match self.rest().chars().next() {
            Some('"') => _ = self.string(),
            Some('-' | '0'..='9') => _ = self.number(),
            other => self.at += other.map_or(0, char::len_utf8),
        }
        &self.text[start..self.at]
    }

    pub fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn take(&mut self, start: &str) -> bool {
        let is_there = self.rest().starts_with(start);
        self.at += if is_there { start.len() } else { 0 };
        is_there
    }

    /// `is_wanted` must treat all bytes alike that are not ASCII.
    fn take_while(&mut self, is_wanted: impl Fn(u8) -> bool) -> &'a str {
        let taken = &self.rest()[..self.rest().bytes().take_while(|byte| is_wanted(*byte)).count()];
        self.at += taken.len();
        taken
    }

    fn skip_spaces(&mut self) {
        self.take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'));
    }

    /// Takes the ASCII `mark` if it is next, after any spaces.
    pub fn eat(&mut self, mark: u8) -> bool {
        self.skip_spaces();
        let is_there = self.rest().as_bytes().first() == Some(&mark);
        self.at += usize::from(is_there);
        is_there
    }

    fn expect(&mut self, mark: u8, what: &str) -> Result<(), String> {
        if self.eat(mark) { Ok(()) } else { Err(self.expected(what)) }
    }

    fn expected(&self, what: &str) -> String {
        format!("it is not JSON: expected {what} at byte {}", self.at)
    }
}
