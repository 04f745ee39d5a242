//! An open link to a peer. However a sync ends, closing it leaves no socket or process behind.

use super::command::Child;
use super::link::Link;
use crate::error::Result;

/// A link, and the process behind it if there is one.
pub(super) struct Connection<'a> {
    pub link: Link<'a>,
    pub child: Option<Child>,
}

impl<'a> Connection<'a> {
    /// Does `work` on the link, and closes it.
    pub fn with<T>(mut self, work: impl FnOnce(&mut Link<'a>) -> Result<T>) -> Result<T> {
        let mut outcome = work(&mut self.link);
        if let (Some(child), Err(error)) = (&mut self.child, &mut outcome) {
            child.explain_time_out(error);
        }
        // The end of its input is what tells a command to exit.
        drop(self.link);
        match (self.child, outcome) {
            (Some(child), Ok(done)) => {
                child.finish();
                Ok(done)
            }
            (Some(child), Err(error)) => Err(child.explain(error)),
            (None, outcome) => outcome,
        }
    }
}
