//! Showing a ring to a person: in a terminal, or on a web page.

pub(crate) mod dashboard;
pub(crate) mod reader;
pub(crate) mod terminal;
pub(crate) mod web;
