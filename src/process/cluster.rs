//! Reaching the API server.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};

/// kube sets no read timeout, so every call gets this one.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// kubectl's flags for choosing a cluster and a namespace.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub(crate) struct ClusterOptions {
    /// The namespace [default: that of the context, or of the pod]
    #[arg(short, long, value_parser = object_name)]
    pub namespace: Option<String>,
    /// The kubeconfig context
    #[arg(long)]
    pub context: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG, ~/.kube/config, or the pod's own credentials]
    #[arg(long, value_name = "PATH")]
    pub kubeconfig: Option<PathBuf>,
}

impl ClusterOptions {
    /// A client whose default namespace is the chosen one. Nothing is dialled yet.
    pub(crate) async fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::try_from(self.config().await?)?)
    }

    /// A client that gives up on any connection that stays silent for so long.
    pub(crate) async fn impatient_client(&self, silence: Duration) -> anyhow::Result<Client> {
        let mut config = self.config().await?;
        config.read_timeout = Some(silence);
        Ok(Client::try_from(config)?)
    }

    async fn config(&self) -> anyhow::Result<Config> {
        let choice = KubeConfigOptions {
            context: self.context.clone(),
            ..Default::default()
        };
        let mut config = match (&self.kubeconfig, &self.context) {
            (Some(path), _) => {
                Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &choice).await?
            }
            (None, Some(_)) => Config::from_kubeconfig(&choice).await?,
            (None, None) => Config::infer().await.ok().context(
                "found no usable cluster credentials; pass --kubeconfig or set KUBECONFIG",
            )?,
        };
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        config.connect_timeout = Some(CALL_TIMEOUT);
        // Our own loops retry, with fresh input each time.
        config.default_retry = false;
        Ok(config)
    }
}

/// Checks a name from outside, since the client puts it into a request's path as it is.
pub(crate) fn object_name(name: &str) -> Result<String, String> {
    let allowed = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '-' | '.');
    let valid = name.starts_with(|letter: char| letter.is_ascii_alphanumeric())
        && name.chars().all(allowed);
    valid
        .then(|| name.into())
        .ok_or_else(|| format!("{name:?} is not a Kubernetes name"))
}

/// A call to the API server that failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CallError {
    #[error("{message}")]
    Refused { code: u16, message: String },
    #[error("cannot reach the API server: {0}")]
    Unreachable(String),
}

impl CallError {
    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { code: 404, .. })
    }

    /// Someone else wrote first.
    pub(crate) fn is_conflict(&self) -> bool {
        matches!(self, Self::Refused { code: 409, .. })
    }

    /// For a delete: an object that is already gone is no failure.
    pub(crate) fn unless_gone(self) -> Result<(), Self> {
        if self.is_not_found() {
            Ok(())
        } else {
            Err(self)
        }
    }

    pub(crate) fn silence() -> Self {
        Self::Unreachable("it did not answer in time".into())
    }
}

impl From<kube::Error> for CallError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::Refused {
                code: status.code,
                message: status.message,
            },
            other => Self::Unreachable(anyhow::Error::new(other).root_cause().to_string()),
        }
    }
}

/// Makes one call, with a deadline.
pub(crate) async fn call<T>(
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, CallError> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, request).await;
    Ok(answer.map_err(|_| CallError::silence())??)
}
