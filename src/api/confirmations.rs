//! The ConfigMap through which members, and `hashring refill`, speak to the operator. It has one
//! key for each member and subject, so that each writer patches its own.

use serde_json::{Value, json};

use super::annotations::key_for;
use crate::membership::Labels;

pub(crate) fn config_map_name(ring: &str) -> String {
    format!("{ring}-confirmations")
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Subject {
    /// The id of the handoff whose data the member has fetched.
    Handoff,
    /// The member's storage, and the epoch of the fence that it has stored there.
    Fence,
    /// `empty` or `accept`, and then any text that makes the request a new one.
    Refill,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Request {
    Empty,
    Accept,
}

impl Subject {
    pub(crate) fn key(self, member: &str) -> String {
        let prefix = match self {
            Self::Handoff => "handoff",
            Self::Fence => "fence",
            Self::Refill => "refill",
        };
        format!("{prefix}.{}", key_for(member))
    }

    /// A merge patch that sets one member's value.
    pub(crate) fn patch(self, member: &str, value: &str) -> Value {
        json!({"data": {self.key(member): value}})
    }
}

impl Request {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Empty => "empty",
            Self::Accept => "accept",
        }
    }
}

/// What it holds. A value that makes no sense counts as absent.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Confirmations {
    /// Changes if the ConfigMap is deleted, and what was confirmed with it.
    pub uid: String,
    pub entries: Labels,
}

impl Confirmations {
    pub(crate) fn get(&self, subject: Subject, member: &str) -> Option<&str> {
        self.entries.get(&subject.key(member)).map(String::as_str)
    }

    pub(crate) fn fence(&self, member: &str) -> Option<(&str, u64)> {
        let (storage, epoch) = self.get(Subject::Fence, member)?.split_once(' ')?;
        is_storage_name(storage).then_some((storage, epoch.parse().ok()?))
    }

    /// A request, and its whole text.
    pub(crate) fn request(&self, member: &str) -> Option<(Request, &str)> {
        let text = self.get(Subject::Refill, member)?;
        let word = text.split_whitespace().next()?;
        let mut requests = [Request::Empty, Request::Accept].into_iter();
        Some((requests.find(|request| request.word() == word)?, text))
    }
}

pub(crate) fn is_storage_name(name: &str) -> bool {
    (1..=32).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
}
