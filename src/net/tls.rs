//! TLS to the members and from clients. The files are followed as they are renewed; connections
//! that are open stay so.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use arc_swap::ArcSwap;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{AlertDescription, ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_util::either::Either;

use super::socket::Stream;
use crate::input;
use crate::process::reload;

const MEMBER: &str = "{member}";

/// What to offer by ALPN, in order of preference.
pub(crate) type Protocols = &'static [&'static [u8]];

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "TLS, for all proxies")]
pub(crate) struct Options {
    /// Speak TLS to the members
    #[arg(long)]
    member_tls: bool,
    /// The authorities that sign the members' certificates [default: the system's]
    #[arg(long, requires = "member_tls", value_name = "PATH")]
    member_ca_file: Option<PathBuf>,
    /// The name that a member's certificate must have, in which {member} is the member's own
    /// [default: the host of its address]
    #[arg(long, requires = "member_tls", value_parser = name_template, value_name = "NAME")]
    member_server_name: Option<String>,
    /// The certificate chain to show to the members
    #[arg(long, requires_all = ["member_tls", "member_key_file"], value_name = "PATH")]
    member_cert_file: Option<PathBuf>,
    /// Its private key
    #[arg(long, requires = "member_cert_file", value_name = "PATH")]
    member_key_file: Option<PathBuf>,
    /// Have the proxies take only TLS, with this certificate chain
    #[arg(long, requires = "tls_key_file", value_name = "PATH")]
    tls_cert_file: Option<PathBuf>,
    /// Its private key
    #[arg(long, requires = "tls_cert_file", value_name = "PATH")]
    tls_key_file: Option<PathBuf>,
    /// Make clients show a certificate from one of these authorities
    #[arg(long, requires = "tls_cert_file", value_name = "PATH")]
    tls_client_ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub(crate) struct Connector {
    config: Arc<ArcSwap<ClientConfig>>,
    name_template: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Acceptor {
    config: Arc<ArcSwap<ServerConfig>>,
    protocols: Protocols,
}

pub(crate) struct Tls {
    pub connector: Option<Connector>,
    pub acceptor: Option<Acceptor>,
}

impl Options {
    pub(crate) fn load(&self) -> anyhow::Result<Tls> {
        Ok(Tls {
            connector: self.connector()?,
            acceptor: self.acceptor()?,
        })
    }

    fn connector(&self) -> anyhow::Result<Option<Connector>> {
        if !self.member_tls {
            return Ok(None);
        }
        let options = self.clone();
        let files = [
            &self.member_ca_file,
            &self.member_cert_file,
            &self.member_key_file,
        ];
        let config = reload::follow(
            "the certificates for members",
            files.into_iter().flatten(),
            move || options.client_config(),
        )?;
        Ok(Some(Connector {
            config,
            name_template: self.member_server_name.clone(),
        }))
    }

    fn acceptor(&self) -> anyhow::Result<Option<Acceptor>> {
        let (Some(chain), Some(key)) = (self.tls_cert_file.clone(), self.tls_key_file.clone())
        else {
            return Ok(None);
        };
        let clients = self.tls_client_ca_file.clone();
        let files = [
            &self.tls_cert_file,
            &self.tls_key_file,
            &self.tls_client_ca_file,
        ];
        let config = reload::follow(
            "the listeners' certificates",
            files.into_iter().flatten(),
            move || server_config(&chain, &key, clients.as_deref()),
        )?;
        Ok(Some(Acceptor {
            config,
            protocols: &[],
        }))
    }

    fn client_config(&self) -> anyhow::Result<ClientConfig> {
        let roots = match &self.member_ca_file {
            Some(path) => authorities(path)?,
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                ensure!(
                    !roots.is_empty(),
                    "this system has no root certificates; pass --member-ca-file"
                );
                roots
            }
        };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        match self
            .member_cert_file
            .as_ref()
            .zip(self.member_key_file.as_ref())
        {
            Some((chain, key)) => identity(chain, key, |chain, key| {
                builder.with_client_auth_cert(chain, key)
            }),
            None => Ok(builder.with_no_client_auth()),
        }
    }
}

/// The one that the API client brings, so that the binary has no second. It is deprecated for
/// having no post-quantum key exchange.
#[expect(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn server_config(chain: &Path, key: &Path, clients: Option<&Path>) -> anyhow::Result<ServerConfig> {
    let verifier = match clients {
        Some(path) => {
            WebPkiClientVerifier::builder_with_provider(authorities(path)?.into(), provider())
                .build()?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier);
    identity(chain, key, |chain, key| {
        builder.with_single_cert(chain, key)
    })
}

fn identity<T>(
    chain: &Path,
    key: &Path,
    build: impl FnOnce(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) -> Result<T, rustls::Error>,
) -> anyhow::Result<T> {
    let built = build(
        pem(chain, "certificate")?,
        pem(key, "unencrypted private key")?.remove(0),
    );
    built.map_err(explain).with_context(|| {
        format!(
            "cannot use the certificate in {} with the key in {}",
            chain.display(),
            key.display()
        )
    })
}

fn authorities(path: &Path) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in pem(path, "certificate")? {
        roots
            .add(certificate)
            .with_context(|| input::describe(path))?;
    }
    Ok(roots)
}

/// At least one. A parser's own error could quote a key.
fn pem<T: PemObject>(path: &Path, what: &str) -> anyhow::Result<Vec<T>> {
    let read = input::read_text(path).and_then(|text| {
        let items: Result<Vec<T>, _> = T::pem_slice_iter(text.as_bytes()).collect();
        let items = items.map_err(|_| anyhow!("is damaged PEM"))?;
        ensure!(!items.is_empty(), "holds no {what} in PEM");
        Ok(items)
    });
    read.with_context(|| input::describe(path))
}

fn name_template(text: &str) -> Result<String, &'static str> {
    let name = ServerName::try_from(text.replace(MEMBER, "a"));
    name.map(|_| text.into())
        .map_err(|_| "must be a DNS name or an IP address, with no port")
}

impl Connector {
    pub(super) fn server_name(&self, member: &str, host: &str) -> String {
        let template = self.name_template.as_ref();
        template.map_or_else(|| host.into(), |template| template.replace(MEMBER, member))
    }

    pub(super) async fn connect(
        &self,
        name: &str,
        protocols: Protocols,
        tcp: TcpStream,
    ) -> io::Result<Stream> {
        let name = ServerName::try_from(name.to_owned())
            .map_err(|_| io::Error::other(format!("{name:?} is not a server name")))?;
        let connector = TlsConnector::from(self.config.load_full());
        let stream = connector
            .with_alpn(owned(protocols))
            .connect(name, tcp)
            .await
            .map_err(explain)?;
        Ok(Either::Right(Box::new(stream.into())))
    }
}

impl Acceptor {
    pub(crate) fn offering(self, protocols: Protocols) -> Self {
        Self { protocols, ..self }
    }

    pub(super) async fn accept(&self, tcp: TcpStream) -> io::Result<Stream> {
        let mut config = ServerConfig::clone(&self.config.load());
        config.alpn_protocols = owned(self.protocols);
        let stream = TlsAcceptor::from(Arc::new(config))
            .accept(tcp)
            .await
            .map_err(explain)?;
        Ok(Either::Right(Box::new(stream.into())))
    }
}

/// In words, where rustls gives the name of a type, or a text that changes with the clock.
fn explain(error: impl Display) -> io::Error {
    const CAUSES: [(&str, &str); 5] = [
        (
            "CaUsedAsEndEntity",
            "the certificate is an authority's; a server or client needs one with CA:FALSE",
        ),
        (
            "UnsupportedCertVersion",
            "the certificate is of X.509 version 1; issue it with a subjectAltName",
        ),
        ("InvalidContentType", "the other side does not speak TLS"),
        ("certificate expired", "the certificate has expired"),
        (
            "certificate not valid yet",
            "the certificate is not valid yet",
        ),
    ];
    let text = error.to_string();
    let known = CAUSES.iter().find(|(sign, _)| text.contains(sign));
    io::Error::other(known.map_or(text, |&(_, words)| words.into()))
}

/// Whether a member has refused the client certificate. In TLS 1.3 only the first read tells, and
/// the member has then taken nothing that was written.
pub(crate) fn is_refusal(error: &io::Error) -> bool {
    use AlertDescription::*;
    matches!(
        error.get_ref().and_then(|cause| cause.downcast_ref()),
        Some(rustls::Error::AlertReceived(
            CertificateRequired
                | BadCertificate
                | UnknownCA
                | CertificateExpired
                | CertificateRevoked
                | CertificateUnknown
                | UnsupportedCertificate
                | HandshakeFailure
                | DecryptError
                | AccessDenied
        ))
    )
}

fn owned(protocols: Protocols) -> Vec<Vec<u8>> {
    protocols.iter().map(|name| name.to_vec()).collect()
}
