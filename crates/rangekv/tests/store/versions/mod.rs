//! Which record wins: clocks that are right, skewed or repaired, and merge functions.

mod clock;
mod merge;
mod repair;
mod skew;
