//! What a command that writes says about a store's clock.

use rangekv::Store;

use crate::args::time;
use crate::output;

/// Warns if the store's clock is further ahead of the wall clock than peers accept.
pub fn warn_of_clock(store: &Store) {
    // The command's work is committed by now, so a failure to look must not make it an error.
    match store.clocks() {
        Ok(clocks) if clocks.too_far_ahead => output::warn(format_args!(
            "the clock of {} is at {}, but this machine's is at {}, so peers will hold back what is written; if this machine's is right, run `rangekv repair-clock`",
            store.path().display(),
            time::show(clocks.store),
            time::show(clocks.wall),
        )),
        Ok(_) => {}
        Err(error) => output::warn(format_args!("cannot check the store's clock: {error}")),
    }
}
