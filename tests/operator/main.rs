//! The operator on a real control plane, with the arguments and permissions that the chart gives it.

#[path = "../harness/mod.rs"]
mod harness;
#[path = "../support/mod.rs"]
mod support;

mod backup;
mod bad_input;
mod deletion;
mod families;
mod faults;
mod fenced;
mod holders;
mod main_job;
mod membership;
mod neighbours;
mod owners;
mod rebalancing;
mod register;
mod relay;
mod releases;
mod ring;
mod slices;
mod storage;
mod store;
