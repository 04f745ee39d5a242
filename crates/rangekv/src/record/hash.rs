//! The hash of a record: BLAKE3 of its head, its key and its value, by the fastest way for its size.
//!
//! Every byte hashed here is part of the file format: two stores can be compared only if they
//! give each record the same hash.

use rangekv_tree::Entry;

use super::lanes;
use super::lanes::LANES;

/// A record's version, kind and key length, which precede its key and value in its hash.
const HEAD_BYTES: usize = 11;
/// Records up to this size are hashed in one call, which is faster than feeding a hasher.
const SHORT_RECORD_BYTES: usize = 256;
/// A hasher uses vectors only for whole chunks that it is fed together, so this much of a record
/// is joined first.
const JOINED_BYTES: usize = 16 * blake3::CHUNK_LEN;

#[derive(Clone, Copy)]
pub(super) struct RecordHash<'a> {
    pub key: Option<&'a [u8; 32]>,
}

impl RecordHash<'_> {
    /// A hasher that has been fed the whole record.
    pub fn hasher(self, entry: Entry<'_>) -> blake3::Hasher {
        let mut hasher = self.key.map_or_else(blake3::Hasher::new, blake3::Hasher::new_keyed);
        let value = entry.value.unwrap_or_default();
        let room = JOINED_BYTES.saturating_sub(HEAD_BYTES + entry.key.len());
        let (start, rest) = value.split_at(room.min(value.len()));
        hasher.update(&[&head(entry), entry.key, start].concat()).update(rest);
        hasher
    }

    pub fn of(self, entry: Entry<'_>) -> [u8; 32] {
        let mut buffer = [0; SHORT_RECORD_BYTES];
        let Some(record) = buffer.get_mut(..length(entry)) else {
            return self.hasher(entry).finalize().into();
        };
        let key_end = HEAD_BYTES + entry.key.len();
        record[..HEAD_BYTES].copy_from_slice(&head(entry));
        record[HEAD_BYTES..key_end].copy_from_slice(entry.key);
        record[key_end..].copy_from_slice(entry.value.unwrap_or_default());
        self.key.map_or_else(|| blake3::hash(record), |key| blake3::keyed_hash(key, record)).into()
    }

    /// Shows `take` the position and the hash of each entry, in any order.
    pub fn of_all(self, entries: &[Entry<'_>], mut take: impl FnMut(usize, [u8; 32])) {
        let (mut group, mut count) = ([0; LANES], 0);
        for (at, &entry) in entries.iter().enumerate() {
            if length(entry) > lanes::CHUNK_BYTES {
                take(at, self.of(entry));
                continue;
            }
            (group[count], count) = (at, (count + 1) % LANES);
            if count == 0 {
                self.of_group(entries, &group, &mut take);
            }
        }
        self.of_group(entries, &group[..count], &mut take);
    }

    /// `group` has the positions of entries that fit a lane, at most one for each lane.
    fn of_group(
        self,
        entries: &[Entry<'_>],
        group: &[usize],
        take: &mut impl FnMut(usize, [u8; 32]),
    ) {
        if !lanes::pays(group.iter().map(|&at| length(entries[at]))) {
            return group.iter().for_each(|&at| take(at, self.of(entries[at])));
        }
        let mut heads = [[0; HEAD_BYTES]; LANES];
        let mut inputs = [lanes::Input::default(); LANES];
        for ((input, bytes), &at) in inputs.iter_mut().zip(&mut heads).zip(group) {
            *bytes = head(entries[at]);
            *input = [bytes, entries[at].key, entries[at].value.unwrap_or_default()];
        }
        group.iter().zip(lanes::hash(self.key, &inputs)).for_each(|(&at, hash)| take(at, hash));
    }
}

fn length(entry: Entry<'_>) -> usize {
    HEAD_BYTES + entry.key.len() + entry.value.map_or(0, <[u8]>::len)
}

/// The value needs no length of its own, because it comes last.
fn head(entry: Entry<'_>) -> [u8; HEAD_BYTES] {
    let mut head = [0; HEAD_BYTES];
    head[..8].copy_from_slice(&entry.stamp.to_le_bytes());
    head[8] = u8::from(entry.value.is_some());
    head[9..].copy_from_slice(&(entry.key.len() as u16).to_le_bytes());
    head
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_the_format(key: Option<&[u8; 32]>, entry: Entry<'_>) -> [u8; 32] {
        let mut record = entry.stamp.to_le_bytes().to_vec();
        record.push(entry.value.is_some().into());
        record.extend((entry.key.len() as u16).to_le_bytes());
        record.extend(entry.key.iter().chain(entry.value.into_iter().flatten()));
        key.map_or(blake3::hash(&record), |key| blake3::keyed_hash(key, &record)).into()
    }

    #[test]
    fn records_of_any_sizes_have_the_same_hashes_together_as_alone() {
        let mut random = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(40_000).collect();
        let edges = [0, SHORT_RECORD_BYTES, lanes::CHUNK_BYTES, JOINED_BYTES, 2 * JOINED_BYTES];
        for count in (0..70).cycle().take(700) {
            let usual = edges[random.usize(..3)];
            let entries = std::iter::repeat_with(|| {
                let edge = if random.u8(..8) == 0 { edges[random.usize(..5)] } else { usual };
                let most = [20, 20, 20, 1024][random.usize(..4)];
                let key = &bytes[random.usize(..999)..][..random.usize(..=most)];
                let length = (edge + random.usize(..5)).saturating_sub(HEAD_BYTES + key.len() + 2);
                let value = (random.u8(..8) > 0).then(|| &bytes[random.usize(..999)..][..length]);
                Entry { key, stamp: random.u64(..), value }
            });
            let entries: Vec<_> = entries.take(count).collect();
            for key in [None, Some(&[count as u8; 32])] {
                let (hash, mut found) = (RecordHash { key }, vec![Vec::new(); count]);
                hash.of_all(&entries, |at, hash| found[at].push(hash));
                for (&entry, found) in entries.iter().zip(found) {
                    assert_eq!(found, [by_the_format(key, entry)]);
                    assert_eq!(found, [hash.of(entry)]);
                }
            }
        }
    }
}
