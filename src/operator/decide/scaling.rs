//! `spec.scale`: a StatefulSet grows at once, and shrinks only when its last pods hold nothing.

use super::advance::relies_on_interval;
use super::timers::Timers;
use super::{Input, Problem, Published};
use crate::api::spec::Mode;
use crate::membership::{Size, Workload, ordinal};
use crate::placement::steps;

/// The StatefulSet's size now, if the ring scales one and it exists.
pub(super) fn present_size(input: &Input) -> Option<Size> {
    let set = Workload::StatefulSet(input.settings.scale.as_ref()?.stateful_set.clone());
    input.seen.sizes.get(&set).copied()
}

/// Goes by the ring that is already published, never by one that is about to be.
pub(super) fn resize(
    input: &Input,
    published: &Published,
    timers: &Timers,
) -> Result<Option<u32>, Problem> {
    let scale = input.settings.scale.as_ref();
    let Some((scale, size)) = scale
        .filter(|_| input.obstacle.is_none())
        .zip(present_size(input))
    else {
        return Ok(None);
    };
    let (set, wanted) = (scale.stateful_set.as_str(), scale.replicas.unsigned_abs());
    if wanted >= size.replicas {
        return Ok((wanted > size.replicas).then_some(wanted));
    }

    let holders = steps::in_use(&published.document);
    let ordinals: Vec<u32> = holders
        .iter()
        .filter_map(|name| ordinal(name).filter(|(of, _)| *of == set))
        .map(|(_, number)| number)
        .collect();
    if ordinals.is_empty() && !holders.is_empty() {
        let message = format!(
            "spec.scale.statefulSet: none of the ring's members is a pod of {set:?}, so it is not shrunk"
        );
        return Err(Problem::new("StatefulSetNotInRing", message));
    }
    let kept = Size {
        replicas: wanted,
        ..size
    }
    .ordinals();
    let drained = input.previous_is_live && ordinals.iter().all(|number| kept.contains(number));
    // A lagging router may still be sending the leavers its requests, unless a fence has stopped it.
    let unused = input.settings.mode == Mode::Immediate
        || timers.interval.is_over()
        || !relies_on_interval(input, &published.document);
    Ok((drained && unused).then_some(wanted))
}
