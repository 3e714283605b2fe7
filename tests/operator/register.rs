//! Checks a store's history at the level that it promises: each key is a regular register. A read
//! gives the last write that was acknowledged before it began, or a later one.
//!
//! That is to say that each read, taken alone with the writes, is linearizable.

use std::time::Instant;

use stateright::semantics::register::{Register, RegisterOp, RegisterRet};
use stateright::semantics::{ConsistencyTester, LinearizabilityTester};

/// A key has one writer, whose versions rise. Version 0 is no value.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub key: usize,
    pub version: u64,
    pub began: Instant,
    /// `None` for a write that failed, and may take effect at any time.
    pub ended: Option<Instant>,
}

pub fn irregular_reads(writes: &[Operation], reads: &[Operation]) -> Vec<Operation> {
    let is_regular = |read: &Operation| {
        let of_key = writes.iter().filter(|write| write.key == read.key);
        let before = of_key
            .clone()
            .filter(|write| write.ended.is_some_and(|end| end < read.began));
        let floor = before.map(|write| write.version).max().unwrap_or(0);
        // The search is exponential, and other writes cannot bear on this read.
        let bearing = of_key.filter(|write| {
            write.version == floor || (write.version > floor && write.version == read.version)
        });
        is_linearizable(bearing.collect(), read)
    };
    reads
        .iter()
        .filter(|read| !is_regular(read))
        .copied()
        .collect()
}

fn is_linearizable(writes: Vec<&Operation>, read: &Operation) -> bool {
    let writes =
        (writes.into_iter()).map(|it| (it, RegisterOp::Write(it.version), RegisterRet::WriteOk));
    let operations = writes.chain([(read, RegisterOp::Read, RegisterRet::ReadOk(read.version))]);
    let mut events = Vec::new();
    for (thread, (operation, call, answer)) in operations.enumerate() {
        events.push((operation.began, thread, Ok(call)));
        events.extend(operation.ended.map(|end| (end, thread, Err(answer))));
    }
    events.sort_by_key(|(time, ..)| *time);
    let mut tester = LinearizabilityTester::new(Register(0));
    for (_, thread, event) in events {
        let recorded = match event {
            Ok(call) => tester.on_invoke(thread, call),
            Err(answer) => tester.on_return(thread, answer),
        };
        recorded.expect("each thread has one operation");
    }
    tester.is_consistent()
}
