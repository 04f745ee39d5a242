//! `rangekv._core`, the native part of the Python package. The Python modules beside it check
//! arguments, make reports and call callbacks.
//!
//! Three rules keep any use of it from hanging or crashing the process:
//!
//! 1. All that keeps a store's file open is [held](held::Held), and is used and dropped only with
//!    the GIL released.
//! 2. No thread but the main one takes the GIL while it uses what is held, and the library's own
//!    threads never do. An exiting interpreter stops each other thread that asks for the GIL.
//! 3. For the same reason no Python code runs under a Rust frame, but for signal handlers.
//!
//! The one exception to the last two is a [callback](callback::Callback), for which the exit waits.

mod callback;
mod changes;
mod convert;
mod error;
mod file;
mod held;
mod index;
mod key;
mod pending;
mod replicate;
mod report;
mod scan;
mod source;
mod transaction;
mod view;
mod wait;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use pyo3::prelude::*;

#[pyfunction]
fn run_command(py: Python<'_>, args: Vec<OsString>) -> u8 {
    py.detach(|| {
        let code = rangekv_cli::run(args);
        // Rust does this at the end of its own `main`.
        let _ = std::io::stdout().flush();
        code
    })
}

#[pyfunction]
fn keygen(py: Python<'_>, path: PathBuf) -> error::Result<()> {
    py.detach(|| Ok(rangekv::Secret::generate()?.write_new(path)?))
}

#[pymodule(gil_used = true)]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    error::import_classes(module.py());
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(run_command, module)?)?;
    module.add_function(wrap_pyfunction!(keygen, module)?)?;
    module.add_function(wrap_pyfunction!(callback::end_callbacks, module)?)?;
    module.add_function(wrap_pyfunction!(convert::to_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(file::take_warnings, module)?)?;
    module.add_function(wrap_pyfunction!(held::count_fork, module)?)?;
    module.add_function(wrap_pyfunction!(replicate::is_archive, module)?)?;
    module.add_function(wrap_pyfunction!(wait::set_main_thread, module)?)?;
    module.add_class::<replicate::Archive>()?;
    module.add_class::<changes::Changes>()?;
    module.add_class::<index::FieldIndex>()?;
    module.add_class::<file::File>()?;
    module.add_class::<index::Index>()?;
    module.add_class::<key::Key>()?;
    module.add_class::<replicate::Follower>()?;
    module.add_class::<replicate::Job>()?;
    module.add_class::<pending::Pending>()?;
    module.add_class::<pending::Wakeups>()?;
    module.add_class::<scan::Scan>()?;
    module.add_class::<replicate::Server>()?;
    module.add_class::<source::Source>()?;
    module.add_class::<view::View>()?;
    module.add_class::<view::Writer>()
}
