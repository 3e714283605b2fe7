//! Where rings come from. Each source runs for ever, and parses off the threads that route.

pub(crate) mod api;
pub(crate) mod file;
