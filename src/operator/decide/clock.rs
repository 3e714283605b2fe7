//! Between the pure modules' time and the API's.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, Time};
use k8s_openapi::jiff::Timestamp;

use crate::membership::Moment;

pub(in crate::operator) fn now() -> Moment {
    Moment(Timestamp::now().as_millisecond())
}

pub(in crate::operator) fn micro_time(moment: Moment) -> MicroTime {
    MicroTime(Timestamp::from_millisecond(moment.0).unwrap_or_default())
}

/// Cut to whole seconds, as it is stored, so that a status equals itself when read back.
pub(super) fn time(moment: Moment) -> Time {
    Time(Timestamp::from_second(moment.0 / 1000).unwrap_or_default())
}

pub(super) fn moment(time: &MicroTime) -> Moment {
    Moment(time.0.as_millisecond())
}
