pub(super) fn mount(_context: &mut super::Context) {}
