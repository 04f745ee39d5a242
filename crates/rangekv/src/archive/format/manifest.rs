//! A *manifest*: one state of the archive, as its writer knew it.

use std::collections::{BTreeMap, BTreeSet};

use rangekv_reconcile::codec::{Input, put_bound, put_string, put_varint};
use rangekv_reconcile::{MAX_ITEM_BYTES, Violation};

use super::index::Pack;
use super::{Id, MANIFESTS, put_list, take_list};
use crate::record::{MAX_KEY_BYTES, MAX_TREE_NAME_BYTES, Version};
use crate::store::replica::{Horizon, PerTree, Steps};

/// For the lists of links and packs, which hold some dozens.
const MAX_LISTED: usize = 1 << 14;
/// For those of trees, horizons and lost files.
const MAX_ENTRIES: usize = 1 << 20;
/// A name has ten digits for it, so that names sort by it.
const MAX_GENERATION: u64 = 9_999_999_999;

/// Names a manifest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::archive) struct Link {
    /// One above the highest of its parents.
    pub generation: u64,
    pub id: Id,
    /// Its writer's wall clock. A file's name does not tell it.
    pub time: Version,
}

impl Link {
    pub fn name(&self) -> String {
        format!("{MANIFESTS}/{}", self.file_name())
    }

    /// Without its folder.
    pub fn file_name(&self) -> String {
        format!("{:010}-{}", self.generation, self.id)
    }

    /// That of a file in the folder of manifests, unless it is a strange one.
    pub fn parse_name(name: &str) -> Option<Self> {
        let (digits, id) = name.split_once('-')?;
        let generation = digits.parse().ok().filter(|it| format!("{it:010}") == digits)?;
        Some(Self { generation, id: Id::parse(id)?, time: Version::MIN })
    }

    fn put(out: &mut Vec<u8>, link: &Self) {
        put_varint(out, link.generation);
        out.extend_from_slice(&link.id.0);
        put_varint(out, link.time.as_micros());
    }

    fn take(input: &mut Input<'_>) -> Result<Self, Violation> {
        let generation = Some(input.varint("link")?).filter(|it| *it < MAX_GENERATION);
        let generation = generation.ok_or(Violation::Oversized("generation"))?;
        Ok(Self { generation, id: Id::take(input)?, time: take_version(input)? })
    }
}

pub(in crate::archive) fn put_links(out: &mut Vec<u8>, links: &[Link]) {
    put_list(out, links, Link::put);
}

pub(in crate::archive) fn take_links(input: &mut Input<'_>) -> Result<Vec<Link>, Violation> {
    take_list(input, MAX_LISTED, Link::take)
}

/// The fingerprint that a range of items has in a store which is equal to the archive there.
#[derive(Clone, PartialEq)]
pub(in crate::archive) struct Claim {
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
    pub fingerprint: [u8; 8],
}

/// What writers have sent of a range of keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::archive) enum Sent {
    #[default]
    Nothing,
    /// What they had, though they knew that their own syncs leave the range out.
    Part,
    All,
}

#[derive(Clone, Default)]
pub(in crate::archive) struct Manifest {
    pub link: Link,
    /// The same in all manifests of one archive.
    pub origin: Id,
    /// The manifests that it has merged.
    pub parents: Vec<Link>,
    /// The XOR of the ids of all manifests that its writer had listed and merged, and its own.
    pub sum: Id,
    /// How many records it has added.
    pub added: u64,
    /// Whether it is a state to go back to. One that only merges packs or manifests is not.
    pub is_new_state: bool,
    /// Whether a lineage could not be read when heads were merged, so that some packs may cover others.
    pub is_untidy: bool,
    /// The states before this time have been pruned.
    pub history_from: Version,
    /// Its content is the merge of these.
    pub packs: Vec<Pack>,
    /// The pack that a sync has added last. Every later state has or covers it, unless files were lost.
    pub newest: Option<Pack>,
    /// The latest packs that were left out as others cover all that they were merged from.
    pub retired: Vec<Id>,
    /// The packs and manifests that were found damaged, and that the archive does without.
    pub lost: BTreeSet<Id>,
    /// Each tree that has records, with the name by which it settles conflicts, if any.
    pub trees: BTreeMap<Vec<u8>, Option<String>>,
    pub horizons: PerTree<Horizon>,
    pub sent: PerTree<Sent>,
    /// The description of its writer's scheme, which is that of the claims.
    pub scheme: Vec<u8>,
    /// They ascend.
    pub claims: Vec<Claim>,
}

impl Manifest {
    pub const MAX_CLAIMS: usize = 256;
    pub const MAX_RETIRED: usize = 16;

    /// Puts a pack in the place of those that it was `merged` from.
    pub fn replace(&mut self, packs: &[Pack], merged: Pack) {
        self.packs.retain(|pack| !packs.contains(pack));
        self.packs.push(merged);
    }

    /// Notes some packs and manifests as lost.
    pub fn do_without(&mut self, ids: impl IntoIterator<Item = Id>) {
        self.lost.extend(ids);
        self.packs.retain(|pack| !self.lost.contains(&pack.id));
        self.is_new_state = true;
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        Link::put(out, &self.link);
        out.extend(self.origin.0.into_iter().chain(self.sum.0));
        put_links(out, &self.parents);
        put_varint(out, self.added);
        out.extend([self.is_new_state, self.is_untidy].map(u8::from));
        put_varint(out, self.history_from.as_micros());
        put_list(out, &self.packs, Pack::put);
        put_list(out, &self.newest, Pack::put);
        put_list(out, &self.retired, |out, id| out.extend(id.0));
        put_list(out, &self.lost, |out, id| out.extend(id.0));
        put_list(out, &self.trees, |out, (name, policy)| {
            put_string(out, name);
            put_list(out, policy, |out, policy| put_string(out, policy.as_bytes()));
        });
        put_table(out, &self.horizons, |out, horizon| {
            put_varint(out, horizon.at.as_micros());
            put_varint(out, horizon.firm.as_micros());
        });
        put_table(out, &self.sent, |out, sent| out.push(*sent as u8));
        put_string(out, &self.scheme);
        let mut bound = Vec::new();
        put_list(out, &self.claims, |out, claim| {
            put_bound(out, &mut bound, &claim.from);
            put_bound(out, &mut bound, claim.to.as_deref().unwrap_or_default());
            out.extend(claim.fingerprint);
        });
    }

    /// It leaves what follows, which a later release may add.
    pub fn take(input: &mut Input<'_>) -> Result<Self, Violation> {
        let manifest = Self {
            link: Link::take(input)?,
            origin: Id::take(input)?,
            sum: Id::take(input)?,
            parents: take_links(input)?,
            added: input.varint("manifest")?,
            is_new_state: input.byte("manifest")? != 0,
            is_untidy: input.byte("manifest")? != 0,
            history_from: take_version(input)?,
            packs: take_list(input, MAX_LISTED, Pack::take)?,
            newest: take_list(input, 1, Pack::take)?.pop(),
            retired: take_list(input, Self::MAX_RETIRED, Id::take)?,
            lost: take_list(input, MAX_ENTRIES, Id::take)?.into_iter().collect(),
            trees: take_list(input, MAX_ENTRIES, take_tree)?.into_iter().collect(),
            horizons: take_table(input, |input| {
                let at = take_version(input)?;
                Ok(Horizon { at, firm: take_version(input)?.min(at) })
            })?,
            sent: take_table(input, |input| {
                Ok([Sent::Nothing, Sent::Part, Sent::All][input.count(2, "table")?])
            })?,
            scheme: input.string(64, "scheme")?.to_vec(),
            claims: take_claims(input)?,
        };
        let is_younger = manifest.parents.iter().all(|it| it.generation < manifest.link.generation);
        let is_once = BTreeSet::from_iter(manifest.packs.iter().map(|it| it.id)).len()
            == manifest.packs.len();
        (is_younger && is_once).then_some(manifest).ok_or(Violation::OutOfOrder)
    }
}

fn take_version(input: &mut Input<'_>) -> Result<Version, Violation> {
    input.varint("time").map(Version::from_micros)
}

fn take_tree(input: &mut Input<'_>) -> Result<(Vec<u8>, Option<String>), Violation> {
    let name = input.string(MAX_TREE_NAME_BYTES, "tree")?.to_vec();
    let policy = take_list(input, 1, |input| input.string(u8::MAX.into(), "tree"))?.pop();
    Ok((name, policy.map(|it| String::from_utf8_lossy(it).into_owned())))
}

/// The steps of the trees that are not named come first.
pub(in crate::archive) fn put_table<T>(
    out: &mut Vec<u8>,
    table: &PerTree<T>,
    put: impl Fn(&mut Vec<u8>, &T),
) {
    let put_steps = |out: &mut Vec<u8>, steps: &Steps<T>| {
        put_list(out, Vec::from_iter(steps.iter()), |out, step| {
            put_string(out, step.from);
            put(out, step.value);
        });
    };
    put_steps(out, &table.others);
    put_list(out, &table.named, |out, (name, steps)| {
        put_string(out, name);
        put_steps(out, steps);
    });
}

fn take_table<T: Default + PartialEq>(
    input: &mut Input<'_>,
    take: impl Fn(&mut Input<'_>) -> Result<T, Violation>,
) -> Result<PerTree<T>, Violation> {
    let take_steps = |input: &mut Input<'_>| {
        let mut steps = Steps::default();
        for _ in 0..input.count(MAX_ENTRIES, "table")? {
            steps.push(input.string(MAX_KEY_BYTES, "bound")?, take(input)?);
        }
        Ok::<_, Violation>(steps)
    };
    let mut table = PerTree::new(take_steps(input)?);
    for _ in 0..input.count(MAX_ENTRIES, "table")? {
        table.insert(input.string(MAX_TREE_NAME_BYTES, "tree")?, take_steps(input)?);
    }
    Ok(table)
}

/// An empty upper bound stands for none.
fn take_claims(input: &mut Input<'_>) -> Result<Vec<Claim>, Violation> {
    let mut bound = Vec::with_capacity(MAX_ITEM_BYTES);
    let claims = take_list(input, Manifest::MAX_CLAIMS, |input| {
        let from = input.bound(&mut bound).map(|_| bound.clone())?;
        let to =
            input.bound(&mut bound).map(|_| Some(bound.clone()).filter(|to| !to.is_empty()))?;
        Ok(Claim { from, to, fingerprint: input.array("fingerprint")? })
    })?;
    let ascends = claims.iter().all(|it| it.to.as_ref().is_none_or(|to| it.from < *to))
        && claims.windows(2).all(|pair| pair[0].to.as_ref().is_some_and(|to| *to <= pair[1].from));
    ascends.then_some(claims).ok_or(Violation::OutOfOrder)
}
