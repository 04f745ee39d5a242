//! Arguments that several commands share.

mod globals;
mod peer_key;
mod quantity;
mod scope;
pub mod time;

pub use globals::Globals;
pub use peer_key::PeerKey;
pub use quantity::{parse_seconds, parse_size, scaled};
pub use scope::{Bounds, RangeFlags, ScopeFlags, TreeName};
pub use time::parse_time;
