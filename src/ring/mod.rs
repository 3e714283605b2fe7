//! Key hashes, lookup, and the `ring.json` format.
//!
//! ```text
//! key ─► hash tag ─► position ─► row of a table ─► replicas, the primary first
//! ```

mod arcs;
mod check;
mod document;
mod error;
mod fence;
mod handoff;
mod hash;
mod json;
mod jump;
mod lookup;
mod member;
mod missing;
mod points;
mod rendezvous;
mod replicas;
mod scheme;
mod spread;
mod table;

pub use error::Error;
pub use fence::{Fence, Refused};
pub use lookup::Ring;
pub use member::{Member, State};
pub use replicas::Replicas;

pub(crate) use document::{Change, Document, Flow, Missing};
pub(crate) use handoff::{Fencing, Handoff, Phase, Transfer};
pub(crate) use hash::mix;
pub(crate) use lookup::Span;
pub(crate) use member::{MemberId, check_name, check_weight, natural_order};
pub(crate) use points::{MAX_POINTS, points_in};
pub(crate) use replicas::majority;
pub(crate) use scheme::{Algorithm, Dialect, Hash, Policy, Scheme};
pub(crate) use spread::{Picker, Rank, Spread};
pub(crate) use table::{Row, Table};

/// The most members that a ring may be asked to hold.
pub(crate) const MAX_MEMBERS: usize = 2_000;
/// The highest replication factor.
pub(crate) const MAX_REPLICAS: usize = 9;
/// The most levels of topology.
pub(crate) const MAX_LEVELS: usize = 8;
/// The longest key that the sidecar and the command line accept.
pub(crate) const MAX_KEY_BYTES: usize = 64 * 1024;
