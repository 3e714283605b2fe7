//! The `hashring` command.

use std::alloc::System;

use cap::Cap;

/// It only counts, for the sidecar's memory budget. It is here so that the library imposes none.
#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);

fn main() -> std::process::ExitCode {
    hashring_operator::main(|| ALLOCATOR.allocated())
}
