//! The first stage: who the members are, how they are, and whether they still have their storage.

use std::collections::BTreeMap;

use super::{Input, Published, timers};
use crate::api::Source;
use crate::membership::{self, Memory, Origin, Survey, storage};

pub(super) fn survey(input: &Input, previous: &Published) -> Survey {
    let (settings, members) = (input.settings, &previous.document.members);
    if let Source::Members(listed) = &settings.source {
        return membership::survey_list(listed, members, &input.seen.lost);
    }
    if input.seen.origin == Origin::Nowhere {
        let roster: Vec<_> = previous.document.roster().cloned().collect();
        return membership::survey_list(&roster, members, &input.seen.lost);
    }
    let mut memory: Memory = previous.memory.clone();
    (memory.down_since.values_mut()).for_each(|since| *since = timers::vouched(input, *since));
    let survey = membership::survey(&settings.rules, members, &memory, input.seen, input.now);
    if !settings.mode.hands_off() {
        return survey;
    }
    let known = if previous.notes.storage_kind == settings.storage {
        &memory.storage
    } else {
        &BTreeMap::new()
    };
    storage::compare(settings.storage, survey, members, known, input.seen)
}
