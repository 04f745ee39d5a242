//! What commits write, and how the file grows.

mod formats;
mod history;
mod net_change;
mod sending_ahead;
mod space;
