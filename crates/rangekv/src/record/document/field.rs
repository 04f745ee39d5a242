//! The edits to one field, and to all that lies within it.
//!
//! Two sets of edits join by keeping the later of each kind. What they show is what applying every
//! edit in the order of its clock would leave.

use super::json::Json;

#[derive(Clone, Default, PartialEq)]
pub(super) struct Field {
    /// The last edit that replaced all of it: its clock, and the value unless it removed the field.
    pub replaced: Option<(u64, Option<String>)>,
    /// The clock of the last edit that made it an object, or edited something within it.
    pub entered: Option<u64>,
    /// Sorted by name.
    pub members: Vec<(String, Field)>,
}

impl Field {
    /// What a merge patch writes.
    pub fn of_patch(patch: &Json, clock: u64) -> Self {
        match patch {
            Json::Whole(text) => Self::replacing(clock, (text != "null").then_some(text)),
            Json::Object(members) => {
                let edit =
                    |(name, value): &(String, _)| (name.clone(), Self::of_patch(value, clock));
                Self::entering(clock, members.iter().map(edit).collect())
            }
        }
    }

    /// The fewest edits that turn `old` into `new`, if they differ.
    pub fn of_difference(old: Option<&Json>, new: &Json, clock: u64) -> Option<Self> {
        let members = match new {
            _ if old.is_some_and(|old| new.is_copy_of(old)) => return None,
            Json::Whole(text) => return Some(Self::replacing(clock, Some(text))),
            Json::Object(members) => members,
        };
        let changed = members.iter().filter_map(|(name, value)| {
            let edit = Self::of_difference(old.and_then(|old| old.member(name)), value, clock)?;
            Some((name.clone(), edit))
        });
        let had = if let Some(Json::Object(had)) = old { &had[..] } else { &[] };
        let gone = had.iter().filter(|(name, _)| new.member(name).is_none());
        let removed = gone.map(|(name, _)| (name.clone(), Self::replacing(clock, None)));
        let mut edits = Vec::from_iter(changed.chain(removed));
        edits.sort_by(|one, other| one.0.cmp(&other.0));
        Some(Self::entering(clock, edits))
    }

    fn replacing(clock: u64, value: Option<&String>) -> Self {
        Self { replaced: Some((clock, value.cloned())), ..Self::default() }
    }

    fn entering(clock: u64, members: Vec<(String, Self)>) -> Self {
        Self { replaced: None, entered: Some(clock), members }
    }

    pub fn join(&mut self, other: Self) {
        self.replaced = self.replaced.take().max(other.replaced);
        self.entered = self.entered.max(other.entered);
        join_sorted(&mut self.members, other.members);
    }

    /// Drops the edits that can never show again: those that a later one here or in `kept` hides,
    /// and those up to the clock at which an outer field was `replaced`.
    pub fn prune(&mut self, kept: Option<&Self>, replaced: Option<u64>) {
        let (rival, entered) = kept.map_or((None, None), |it| (it.replaced.as_ref(), it.entered));
        if let Some((clock, value)) = &mut self.replaced {
            value.take_if(|_| Some(*clock) < self.entered.max(entered));
        }
        self.replaced.take_if(|own| Some(own.0) <= replaced || Some(&*own) <= rival);
        let replaced = replaced.max(self.replaced.as_ref().or(rival).map(|(clock, _)| *clock));
        self.entered.take_if(|own| Some(*own) <= replaced.max(entered));
        self.members.retain_mut(|(name, member)| {
            member.prune(kept.and_then(|kept| kept.member(name)), replaced);
            *member != Self::default()
        });
    }

    fn member(&self, name: &str) -> Option<&Self> {
        let at = self.members.binary_search_by(|(other, _)| other[..].cmp(name)).ok()?;
        Some(&self.members[at].1)
    }

    /// What a pruned field shows.
    pub fn into_json(self) -> Option<Json> {
        if self.entered.is_none() {
            return self.replaced?.1.map(Json::Whole);
        }
        let shown = |(name, member): (_, Self)| Some((name, member.into_json()?));
        Some(Json::Object(self.members.into_iter().filter_map(shown).collect()))
    }

    pub fn each_clock(&mut self, visit: &mut impl FnMut(&mut u64)) {
        self.replaced.iter_mut().map(|it| &mut it.0).chain(&mut self.entered).for_each(&mut *visit);
        self.members.iter_mut().for_each(|(_, member)| member.each_clock(visit));
    }
}

/// Adds the fields of `more`, and joins those of one name.
pub(super) fn join_sorted<N: Ord>(fields: &mut Vec<(N, Field)>, more: Vec<(N, Field)>) {
    if more.is_empty() {
        return;
    }
    fields.extend(more);
    // A stable sort finds the two runs, and only merges them.
    fields.sort_by(|one, other| one.0.cmp(&other.0));
    fields.dedup_by(|later, earlier| {
        let is_same = later.0 == earlier.0;
        if is_same {
            earlier.1.join(std::mem::take(&mut later.1));
        }
        is_same
    });
}
