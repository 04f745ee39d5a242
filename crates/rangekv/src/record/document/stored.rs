//! The bytes of a document, as `docs/internals/documents.md` specifies them.

use rangekv_reconcile::codec::{Input, put_string, put_varint};

use super::field::Field;
use super::json::{Json, MAX_DEPTH};
use super::{Document, MAX_LIVES, MAX_STORED_BYTES};

/// No JSON and no UTF-8 starts with this.
pub(super) const MAGIC: [u8; 2] = [0xfd, 1];

const IS_REPLACED: u8 = 1;
const HAS_VALUE: u8 = 2;
const IS_ENTERED: u8 = 4;
const HAS_MEMBERS: u8 = 8;

impl Document {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        // A delete at the last version leaves no life, and so no document.
        put_varint(&mut out, self.deleted.map_or(0, |clock| clock.saturating_add(1)));
        for (birth, edits) in &self.lives {
            put_varint(&mut out, *birth);
            edits.encode(*birth, &mut out);
        }
        out
    }

    /// With `checks_values` it also refuses a value that is not JSON in its one form.
    pub(super) fn decode(bytes: &[u8], checks_values: bool) -> Option<Self> {
        let mut input =
            Input(bytes.strip_prefix(&MAGIC).filter(|_| bytes.len() <= MAX_STORED_BYTES)?);
        let mut document =
            Self { deleted: input.varint("").ok()?.checked_sub(1), lives: Vec::new() };
        while !input.is_empty() {
            let birth = input.varint("").ok()?;
            let edits = Reader { input: &mut input, birth, checks_values }.field(0)?;
            let last = document.lives.last().map(|(birth, _)| *birth).or(document.deleted);
            if last >= Some(birth) || edits.replaced.is_some() || document.lives.len() == MAX_LIVES
            {
                return None;
            }
            document.lives.push((birth, edits));
        }
        document.lives.last()?.1.entered.map(|_| document)
    }
}

impl Field {
    /// Clocks count from the life's birth, so an edit leaves the bytes of the other fields as they are.
    fn encode(&self, birth: u64, out: &mut Vec<u8>) {
        let value = self.replaced.as_ref().and_then(|(_, value)| value.as_ref());
        out.push(
            (u8::from(self.replaced.is_some()) * IS_REPLACED)
                | (u8::from(value.is_some()) * HAS_VALUE)
                | (u8::from(self.entered.is_some()) * IS_ENTERED)
                | (u8::from(!self.members.is_empty()) * HAS_MEMBERS),
        );
        for clock in self.replaced.iter().map(|(clock, _)| *clock).chain(self.entered) {
            put_varint(out, clock.wrapping_sub(birth));
        }
        value.into_iter().for_each(|value| put_string(out, value.as_bytes()));
        if !self.members.is_empty() {
            put_varint(out, self.members.len() as u64);
        }
        for (name, member) in &self.members {
            put_string(out, name.as_bytes());
            member.encode(birth, out);
        }
    }
}

struct Reader<'a, 'b> {
    input: &'a mut Input<'b>,
    birth: u64,
    checks_values: bool,
}

impl Reader<'_, '_> {
    fn field(&mut self, depth: usize) -> Option<Field> {
        let (flags, mut field) = (self.input.byte("").ok()?, Field::default());
        if flags & (IS_ENTERED | HAS_MEMBERS) != 0 && depth >= MAX_DEPTH {
            return None;
        }
        if flags & IS_REPLACED != 0 {
            field.replaced = Some((self.clock()?, None));
        }
        if flags & IS_ENTERED != 0 {
            field.entered = Some(self.clock()?);
        }
        if flags & HAS_VALUE != 0 {
            let text = self.text()?;
            if self.checks_values
                && !matches!(Json::parse_at(text.as_bytes(), depth), Ok(Json::Whole(it)) if it == text)
            {
                return None;
            }
            field.replaced.as_mut()?.1 = Some(text);
        }
        let members = if flags & HAS_MEMBERS != 0 { self.input.varint("").ok()? } else { 0 };
        field.members.reserve_exact(members.min(16) as usize);
        for _ in 0..members {
            let name = self.text()?;
            if field.members.last().is_some_and(|(last, _)| *last >= name) {
                return None;
            }
            field.members.push((name, self.field(depth + 1)?));
        }
        Some(field)
    }

    fn clock(&mut self) -> Option<u64> {
        Some(self.input.varint("").ok()?.wrapping_add(self.birth))
    }

    fn text(&mut self) -> Option<String> {
        Some(str::from_utf8(self.input.string(MAX_STORED_BYTES, "").ok()?).ok()?.to_owned())
    }
}
