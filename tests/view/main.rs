//! How people see a ring: `hashring status`, the web page in Chromium, and `hashring dashboard`.

#[path = "../harness/mod.rs"]
mod harness;
#[path = "../support/mod.rs"]
mod support;

mod browser;
mod fixtures;

mod dashboard;
mod page;
mod status_file;
mod status_live;
mod terminal;
mod with_operator;
