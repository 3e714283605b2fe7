//! What people see of a ring.

pub(crate) mod summary;

pub(super) fn mount(_context: &mut super::Context) {}
