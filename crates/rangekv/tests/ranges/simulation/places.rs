//! The few keys that histories use, and ranges and grants over them.
//!
//! A *place* is one key of one tree, by its number. The keys come in groups that share a prefix.
//! Every name is a word that cannot occur in a frame by chance, and no two start alike, so prefix
//! coding cannot hide one.

use std::fmt;
use std::ops::Bound;

use rangekv::{Direction, Rights};

pub const TREES: [&str; 2] = ["", "Thicket"];
pub const GROUPS: [&str; 3] = ["alfalfa", "bramble", "cowslip"];
pub const NAMES: [&str; KEYS] = [
    "Dunnock", "Egretta", "Fulmars", "Goshawk", "Harrier", "Ibisbil", "Jackdaw", "Kestrel",
    "Lapwing",
];
pub const GROUP_KEYS: usize = 3;
pub const KEYS: usize = GROUPS.len() * GROUP_KEYS;
pub const PLACES: usize = TREES.len() * KEYS;

pub fn key(place: usize) -> String {
    [GROUPS[place % KEYS / GROUP_KEYS], "/", NAMES[place % KEYS]].concat()
}

pub fn place_of(tree: &[u8], key: &[u8]) -> usize {
    let tree = TREES.iter().position(|name| name.as_bytes() == tree).unwrap();
    tree * KEYS + NAMES.iter().position(|name| key.ends_with(name.as_bytes())).unwrap()
}

/// A set of places.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Places(u32);

impl Places {
    pub const ALL: Self = Self((1 << PLACES) - 1);

    pub fn of_tree(tree: usize) -> Self {
        Self(((1 << KEYS) - 1) << (tree * KEYS))
    }

    pub fn matching(test: impl Fn(usize) -> bool) -> Self {
        Self((0..PLACES).filter(|&place| test(place)).fold(0, |bits, place| bits | 1 << place))
    }

    pub fn has(self, place: usize) -> bool {
        self.0 & 1 << place != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// All places of the trees that have one of these.
    pub fn whole_trees(self) -> Self {
        let trees = (0..TREES.len()).map(Self::of_tree);
        trees.filter(|tree| !tree.and(self).is_empty()).fold(Self(0), Self::or)
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..PLACES).filter(move |&place| self.has(place))
    }
}

impl fmt::Debug for Places {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// The keys from `first` to `last` of one tree, or of every tree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Area {
    pub tree: Option<usize>,
    pub first: usize,
    pub last: usize,
}

impl Area {
    pub const EVERYTHING: Self = Self { tree: None, first: 0, last: KEYS - 1 };

    pub fn group(tree: Option<usize>, group: usize) -> Self {
        Self { tree, first: group * GROUP_KEYS, last: (group + 1) * GROUP_KEYS - 1 }
    }

    pub fn has_every_key(self) -> bool {
        (self.first, self.last) == (0, KEYS - 1)
    }

    pub fn places(self) -> Places {
        Places::matching(|place| {
            self.tree.is_none_or(|tree| tree == place / KEYS)
                && (self.first..=self.last).contains(&(place % KEYS))
        })
    }

    /// At the edge of a group, the bound is that of its prefix.
    pub fn bounds(self) -> (Bound<String>, Bound<String>) {
        if self.has_every_key() {
            return (Bound::Unbounded, Bound::Unbounded);
        }
        let bound = |next: usize, inside: usize, edge| match next % GROUP_KEYS {
            0 => [GROUPS[inside / GROUP_KEYS], edge].concat(),
            _ => key(next),
        };
        let (from, to) = (bound(self.first, self.first, "/"), bound(self.last + 1, self.last, "0"));
        (Bound::Included(from), Bound::Excluded(to))
    }
}

impl fmt::Debug for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.tree.map(|tree| tree * KEYS) {
            Some(base) => write!(f, "{}..={}", base + self.first, base + self.last),
            None => write!(f, "{}..={} of every tree", self.first, self.last),
        }
    }
}

/// The ranges of a sync. Or a client's grants, each a group or all keys, by what they let it do.
pub type Scope = Vec<(Area, Direction)>;

/// The places in which records move to the side that starts, and to the side that answers.
pub fn flows(scope: &Scope) -> [Places; 2] {
    let places = |moves: fn(Direction) -> bool| {
        let areas = scope.iter().filter(|(_, direction)| moves(*direction));
        areas.fold(Places::default(), |all, (area, _)| all.or(area.places()))
    };
    [
        places(|direction| direction != Direction::Push),
        places(|direction| matches!(direction, Direction::Both | Direction::Push)),
    ]
}

pub fn rights(grants: &Scope) -> Rights {
    grants.iter().fold(Rights::new(), |rights, &(area, direction)| {
        let group = GROUPS[area.first / GROUP_KEYS];
        let prefix = if area.has_every_key() { String::new() } else { [group, "/"].concat() };
        let rights = match area.tree {
            _ if direction == Direction::Push => rights,
            Some(tree) => rights.read(TREES[tree], &prefix),
            None => rights.read_every_tree(&prefix),
        };
        match area.tree {
            _ if direction == Direction::Pull => rights,
            Some(tree) => rights.write(TREES[tree], &prefix),
            None => rights.write_every_tree(&prefix),
        }
    })
}
