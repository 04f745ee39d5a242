//! Purges, horizons and eviction: what a store forgets, and what its peers make of that.

mod all_trees;
mod eviction;
mod filling;
mod horizons;
mod later_writes;
mod purge;
