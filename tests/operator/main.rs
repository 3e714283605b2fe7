//! The operator on a real control plane, with the arguments and permissions that the chart gives it.

#[path = "../harness/mod.rs"]
mod harness;
#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod deletion;
mod faults;
mod fenced;
mod holders;
mod main_job;
mod membership;
mod rebalancing;
mod register;
mod relay;
mod ring;
mod slices;
mod storage;
mod store;
