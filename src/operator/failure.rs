use super::decide::Problem;
use crate::process::cluster::CallError;

/// Why a pass ended early.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("{}", .0.message)]
    Stalled(Problem),
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Stalled(problem)
    }
}
