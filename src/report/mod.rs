//! What a person asks of a ring: who holds how much, how safe the keys are, and what has moved.
//! Pure. Status, the commands and the web page all tell these same values.

mod copies;
pub(crate) mod keys;
mod movement;
mod notice;
mod ownership;
mod shares;
mod summary;

pub(crate) use copies::{Copies, OwnerSets};
pub(crate) use movement::{Handoff, LastChange, Rebalance};
pub(crate) use notice::{Notice, Severity};
pub(crate) use ownership::{MemberShare, Ownership, ZoneShare};
pub(crate) use shares::{Holding, Report};
pub(crate) use summary::{Stale, Summary};
