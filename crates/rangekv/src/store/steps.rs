//! A value for every key, which changes only at some bounds. Scopes, rights and horizons are all
//! of this shape, so that one `zip` clips, joins and compares them.

use std::collections::{BTreeMap, BTreeSet};

use rangekv_tree::MAX_KEY_BYTES;

use super::range::{Prefix, ToSpan};

/// Each value holds from its bound up to the next. The first bound is empty, the bounds ascend,
/// none is longer than a key, and neighbours differ. So equal values for all keys are equal steps.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Steps<T>(Vec<(Vec<u8>, T)>);

/// The keys from `from`, included, up to `to`, excluded, and their value.
pub(crate) struct Step<'a, T> {
    pub from: &'a [u8],
    pub to: Option<&'a [u8]>,
    pub value: &'a T,
}

impl<T: Default> Default for Steps<T> {
    fn default() -> Self {
        Self::uniform(T::default())
    }
}

impl<T> Steps<T> {
    pub fn uniform(value: T) -> Self {
        Self(vec![(Vec::new(), value)])
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn at(&self, key: &[u8]) -> Step<'_, T> {
        self.step(self.index_of(key))
    }

    pub fn get(&self, key: &[u8]) -> &T {
        &self.0[self.index_of(key)].1
    }

    pub fn iter(&self) -> impl Iterator<Item = Step<'_, T>> {
        (0..self.len()).map(|index| self.step(index))
    }

    /// The steps that have keys in a range, each cut to that range.
    pub fn within<'a>(
        &'a self,
        from: &'a [u8],
        to: Option<&'a [u8]>,
    ) -> impl Iterator<Item = Step<'a, T>> {
        let cut = move |step: Step<'a, T>| Step {
            from: step.from.max(from),
            to: step.to.into_iter().chain(to).min(),
            value: step.value,
        };
        let steps = (self.index_of(from)..self.len()).map(move |index| cut(self.step(index)));
        steps.take_while(|step| step.to.is_none_or(|to| step.from < to))
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, value)| value)
    }

    pub fn map<U: PartialEq>(&self, mut change: impl FnMut(&T) -> U) -> Steps<U> {
        let mut steps = Steps(Vec::new());
        self.0.iter().for_each(|(from, value)| steps.push(from, change(value)));
        steps
    }

    /// What `join` makes of the two values of each key.
    pub fn zip<U, V: PartialEq>(
        &self,
        other: &Steps<U>,
        mut join: impl FnMut(&T, &U) -> V,
    ) -> Steps<V> {
        let mut steps = Steps(Vec::new());
        for ours in self.iter() {
            for theirs in other.within(ours.from, ours.to) {
                steps.push(theirs.from, join(ours.value, theirs.value));
            }
        }
        steps
    }

    fn index_of(&self, key: &[u8]) -> usize {
        // The first bound is left out, as comparing with an empty `Vec` is slow on some processors.
        self.0[1..].partition_point(|(from, _)| **from <= *key)
    }

    fn step(&self, index: usize) -> Step<'_, T> {
        let ((from, value), next) = (&self.0[index], self.0.get(index + 1));
        Step { from, to: next.map(|(to, _)| &to[..]), value }
    }
}

impl<T: PartialEq> Steps<T> {
    /// Gives `value` to all keys from `from` on.
    pub fn push(&mut self, from: &[u8], value: T) {
        // The keys at or above a longer bound are those past all that start as it does.
        let from = match from.split_at_checked(MAX_KEY_BYTES) {
            Some((start, [_, ..])) => Prefix(start).span().to.map(|past| past.into_owned()),
            _ => Some(from.to_vec()),
        };
        let Some(from) = from else { return };
        while self.0.pop_if(|(last, _)| *last >= from).is_some() {}
        if self.0.last().is_none_or(|(_, last)| *last != value) {
            self.0.push((from, value));
        }
    }
}

impl<T: PartialEq + Default> Steps<T> {
    /// `value` in one range, and the default elsewhere.
    pub fn over(from: &[u8], to: Option<&[u8]>, value: T) -> Self {
        let mut steps = Self::default();
        steps.append(from, to, value);
        steps
    }

    /// Gives `value` to a range, and the default to all above it.
    pub fn append(&mut self, from: &[u8], to: Option<&[u8]>, value: T) {
        self.push(from, value);
        to.into_iter().for_each(|to| self.push(to.max(from), T::default()));
    }

    /// The steps whose value is not the default.
    pub fn set(&self) -> impl Iterator<Item = Step<'_, T>> {
        self.iter().filter(|step| *step.value != T::default())
    }
}

/// Steps for every tree. Only those that differ from the `others` are named.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PerTree<T> {
    pub others: Steps<T>,
    pub named: BTreeMap<Vec<u8>, Steps<T>>,
}

impl<T: PartialEq> PerTree<T> {
    pub fn new(others: Steps<T>) -> Self {
        Self { others, named: BTreeMap::new() }
    }

    pub fn of(&self, tree: &[u8]) -> &Steps<T> {
        self.named.get(tree).unwrap_or(&self.others)
    }

    pub fn get(&self, tree: &[u8], key: &[u8]) -> &T {
        self.of(tree).get(key)
    }

    pub fn insert(&mut self, tree: &[u8], steps: Steps<T>) {
        match steps == self.others {
            true => self.named.remove(tree),
            false => self.named.insert(tree.to_vec(), steps),
        };
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.named.values().chain([&self.others]).flat_map(Steps::values)
    }

    pub fn map<U: PartialEq>(&self, mut change: impl FnMut(&T) -> U) -> PerTree<U> {
        let mut all = PerTree::new(self.others.map(&mut change));
        self.named.iter().for_each(|(tree, steps)| all.insert(tree, steps.map(&mut change)));
        all
    }

    pub fn zip<U: PartialEq, V: PartialEq>(
        &self,
        other: &PerTree<U>,
        mut join: impl FnMut(&T, &U) -> V,
    ) -> PerTree<V> {
        let mut all = PerTree::new(self.others.zip(&other.others, &mut join));
        for tree in self.named.keys().chain(other.named.keys()).collect::<BTreeSet<_>>() {
            all.insert(tree, self.of(tree).zip(other.of(tree), &mut join));
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_agree_with_a_value_for_each_key() {
        let longest = vec![b'b'; MAX_KEY_BYTES];
        let keys = [&b""[..], b"a", b"a\0", b"b", &longest, b"bc", b"c", &[255; MAX_KEY_BYTES]];
        let past = [&longest, &[255; MAX_KEY_BYTES][..]].map(|key| [key, &[0]].concat());
        let bounds: Vec<_> = keys.iter().copied().chain(past.iter().map(|it| &it[..])).collect();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (mut steps, mut model) = (Steps::default(), [0; 8]);
            for _ in 0..4 {
                let (from, to) = (bounds[rng.usize(..10)], bounds.get(rng.usize(..12)).copied());
                let value = rng.u8(1..3);
                steps = steps.zip(&Steps::over(from, to, value), |old, new| old ^ new);
                for (key, old) in keys.iter().zip(&mut model) {
                    *old ^= value * u8::from(from <= *key && to.is_none_or(|to| *key < to));
                }
            }
            assert_eq!(keys.map(|key| *steps.get(key)), model);
            assert!(steps.0.is_sorted_by(|a, b| a.0 < b.0 && a.1 != b.1));
            assert!(steps.iter().all(|step| step.from.len() <= MAX_KEY_BYTES));
        }
    }
}
