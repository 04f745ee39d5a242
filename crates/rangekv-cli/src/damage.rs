//! Damage, in words for people.

use rangekv::Damage;

use crate::args::Globals;
use crate::escape;

pub const SALVAGE: &str =
    "`rangekv salvage` copies what is intact, and a sync of the copy restores the rest";

pub const BOOKKEEPING: &str = "the file's bookkeeping";

/// One line that names the tree, the key range and the cause.
pub fn describe(damage: &Damage, globals: &Globals) -> String {
    let tree = match damage.tree.as_deref() {
        None => return format!("{BOOKKEEPING}: {}", damage.detail),
        Some(name) if damage.local => format!("local tree \"{}\"", escape::line(name)),
        Some([]) => "the default tree".into(),
        Some(name) => format!("tree \"{}\"", escape::line(name)),
    };
    let keys = globals.show_range(&damage.from, damage.to.as_deref());
    format!("{keys} in {tree}: {}", damage.detail)
}
