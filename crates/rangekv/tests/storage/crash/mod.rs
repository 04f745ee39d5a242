//! Runs workloads on the simulated disk, and holds what survives a crash to a model.

mod model;
mod recovery;
mod rig;
mod workload;

pub use model::Model;
pub use recovery::{Checker, Failure, inspect, succeeded};
pub use rig::{COPY, Rig, with_key};
pub use workload::{Handle, Step, StepKind, Workload, Writes};
