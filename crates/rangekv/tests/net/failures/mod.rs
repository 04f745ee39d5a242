//! Links and peers that fail, stall or are cut, and what is tried again.

mod bad_peers;
mod commands;
mod interrupted;
mod retries;
mod slow;
