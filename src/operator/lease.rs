//! Leader election by compare-and-swap on a Lease.
//!
//! No two clocks are compared: a Lease has expired when this process has itself watched it stay
//! unchanged for its duration.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::decide::{micro_time, now};
use crate::process::cluster::{CallError, call};

pub(super) struct Elector {
    leases: Api<Lease>,
    name: String,
    identity: String,
    duration: Duration,
    /// The resource version last seen, and when it was first seen.
    seen: (Option<String>, Instant),
    /// When the last successful claim was sent.
    claimed_at: Instant,
}

impl Elector {
    pub(super) fn new(client: &Client, name: &str, identity: &str, duration: Duration) -> Self {
        let leases = Api::default_namespaced(client.clone());
        Self {
            leases,
            name: name.into(),
            identity: identity.into(),
            duration,
            seen: (None, Instant::now()),
            claimed_at: Instant::now(),
        }
    }

    /// Returns once the Lease is ours, calling `on_standby` whenever it is found to be another's.
    pub(super) async fn acquire(&mut self, on_standby: impl Fn()) {
        loop {
            match self.claim().await {
                Ok(true) => return,
                Ok(false) => on_standby(),
                Err(error) if error.is_conflict() => {}
                Err(error) => {
                    tracing::warn!(%error, lease = %self.name, "cannot read or claim the lease")
                }
            }
            sleep(self.duration / 15).await;
        }
    }

    /// Renews the Lease, and returns when it is lost: well before anyone else could take it.
    pub(super) async fn hold(&mut self) {
        loop {
            let deadline = self.claimed_at + self.duration * 2 / 3;
            let renewal = async {
                sleep(self.duration / 6).await;
                self.claim().await
            };
            match timeout_at(deadline, renewal).await {
                Ok(Ok(true)) => {}
                Ok(Err(error)) => {
                    tracing::warn!(%error, lease = %self.name, "cannot renew the lease")
                }
                Ok(Ok(false)) | Err(_) => return,
            }
        }
    }

    /// Lets a standby take over at once.
    pub(super) async fn release(self) {
        let release = async {
            let mut lease = call(self.leases.get(&self.name)).await?;
            if let Some(spec) = lease
                .spec
                .as_mut()
                .filter(|spec| spec.holder_identity.as_ref() == Some(&self.identity))
            {
                spec.holder_identity = None;
                call(
                    self.leases
                        .replace(&self.name, &PostParams::default(), &lease),
                )
                .await?;
            }
            Ok::<_, CallError>(())
        };
        if !matches!(timeout(Duration::from_secs(3), release).await, Ok(Ok(()))) {
            tracing::warn!("cannot release the lease; it will expire instead");
        }
    }

    async fn claim(&mut self) -> Result<bool, CallError> {
        let started = Instant::now();
        let found = call(self.leases.get_opt(&self.name)).await?;
        let version = found.as_ref().and_then(ResourceExt::resource_version);
        if version != self.seen.0 {
            self.seen = (version, Instant::now());
        }
        let held = found
            .as_ref()
            .and_then(|lease| lease.spec.clone())
            .unwrap_or_default();
        let ours = held.holder_identity.as_ref() == Some(&self.identity);
        let free = held.holder_identity.as_deref().is_none_or(str::is_empty);
        let lasts = held
            .lease_duration_seconds
            .map_or(self.duration, |seconds| {
                Duration::from_secs(seconds.unsigned_abs().into())
            });
        if !ours && !free && self.seen.1.elapsed() < lasts {
            return Ok(false);
        }

        let time = micro_time(now());
        let spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(self.duration.as_secs_f64().ceil() as i32),
            acquire_time: held.acquire_time.filter(|_| ours).or(Some(time.clone())),
            renew_time: Some(time),
            lease_transitions: Some(
                held.lease_transitions
                    .map_or(0, |count| count.saturating_add((!ours).into())),
            ),
            ..LeaseSpec::default()
        });
        let params = PostParams::default();
        match found {
            Some(lease) => {
                call(
                    self.leases
                        .replace(&self.name, &params, &Lease { spec, ..lease }),
                )
                .await?
            }
            None => {
                let metadata = ObjectMeta {
                    name: Some(self.name.clone()),
                    ..ObjectMeta::default()
                };
                call(self.leases.create(&params, &Lease { metadata, spec })).await?
            }
        };
        self.claimed_at = started;
        Ok(true)
    }
}
