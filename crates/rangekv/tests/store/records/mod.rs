//! Reading and writing the records of one store.

mod model;
mod scans;
mod transactions;
mod updates;
