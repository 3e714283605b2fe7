//! Reaching the API server.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use kube::config::{KubeConfigOptions, Kubeconfig, KubeconfigError};
use kube::{Client, Config};

use super::proxy;

/// kube sets no read timeout, so every call gets this one.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// A refusal can quote the whole object.
const MOST_MESSAGE_BYTES: usize = 512;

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
        let is_chosen = self.kubeconfig.is_some() || self.context.is_some();
        let in_pod = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
        let mut config = match self.config_from_file().await {
            Ok(config) => config,
            Err(error) if is_chosen => return Err(error),
            Err(error) => match Config::incluster() {
                Ok(config) => config,
                Err(_) if has_kubeconfig() => return Err(error),
                Err(error) if in_pod => Err(error).context(
                    "cannot read the pod's credentials; is automountServiceAccountToken off?",
                )?,
                Err(_) => bail!(
                    "found no usable cluster credentials; pass --kubeconfig or set KUBECONFIG"
                ),
            },
        };
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        config.connect_timeout = Some(CALL_TIMEOUT);
        // Our own loops retry, with fresh input each time.
        config.default_retry = false;
        Ok(config)
    }

    async fn config_from_file(&self) -> anyhow::Result<Config> {
        let file = match &self.kubeconfig {
            Some(path) => Kubeconfig::read_from(path),
            None => default_kubeconfig(),
        };
        let file = file.context("cannot read the kubeconfig")?;
        let context = self.context.clone().or(file.current_context.clone());
        let proxy_url = || {
            let named = file
                .contexts
                .iter()
                .find(|it| Some(&it.name) == context.as_ref())?;
            let name = &named.context.as_ref()?.cluster;
            let named = file.clusters.iter().find(|it| it.name == *name)?;
            named.cluster.as_ref()?.proxy_url.clone()
        };
        let proxy_url = proxy_url();
        let choice = KubeConfigOptions {
            context,
            ..Default::default()
        };
        let config = Config::from_custom_kubeconfig(file, &choice).await;
        let mut config = config.context("cannot use the kubeconfig")?;
        config.proxy_url = proxy::to(&config.cluster_url, proxy_url)?;
        Ok(config)
    }
}

/// Like kubectl, this skips the files of `KUBECONFIG` that do not exist, unless none does.
fn default_kubeconfig() -> Result<Kubeconfig, KubeconfigError> {
    let paths = std::env::var_os("KUBECONFIG").unwrap_or_default();
    let present: Vec<_> = std::env::split_paths(&paths)
        .filter(|it| it.exists())
        .collect();
    if present.is_empty() {
        return Kubeconfig::read();
    }
    (present.iter()).try_fold(Kubeconfig::default(), |merged, path| {
        merged.merge(Kubeconfig::read_from(path)?)
    })
}

fn has_kubeconfig() -> bool {
    std::env::var_os("KUBECONFIG").is_some_and(|paths| !paths.is_empty())
        || std::env::home_dir().is_some_and(|home| home.join(".kube/config").exists())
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

    /// The object is not as it was read, so the next attempt starts from what it is now.
    pub(crate) fn is_lost_race(&self) -> bool {
        self.is_conflict() || self.is_not_found()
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
                message: status.message[..status.message.floor_char_boundary(MOST_MESSAGE_BYTES)]
                    .into(),
            },
            other => Self::Unreachable(anyhow::Error::new(other).root_cause().to_string()),
        }
    }
}

/// Makes one call, with a deadline.
pub(crate) async fn call<T>(
    request: impl Future<Output = Result<T, impl Into<CallError>>>,
) -> Result<T, CallError> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, request).await;
    answer
        .map_err(|_| CallError::silence())?
        .map_err(Into::into)
}
