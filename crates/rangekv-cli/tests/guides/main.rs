//! Holds the docs to the product: the commands of each guide do what the page shows, and every
//! link leads somewhere. `docs/internals/development.md` says how to write a guide for this test.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[cfg(unix)] // The guides are written for a Unix shell.
mod commands;
mod links;
mod page;
#[cfg(unix)] // As above.
mod script;
#[cfg(unix)] // As above.
mod terminal;
