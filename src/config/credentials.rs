//! The settings that a running node can take up anew: secrets, tokens and its certificate.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::sources::{read_secret, read_text};
use super::{Origin, Secret, Settings};

/// What admits HTTP clients.
#[derive(Clone, Debug, Default)]
pub struct Tokens {
    /// Allows everything. Without it the port must be on loopback.
    pub full: Option<Secret>,
    /// Allows reading.
    pub read: Option<Secret>,
    /// What scoped tokens are made with: the full token, or for a relay its cluster's.
    pub issuer: Option<Secret>,
}

/// Refuses to let every web page use a port that needs no token.
pub fn check_origins(origins: &[Origin], token: &Option<Secret>) -> Result<()> {
    ensure!(
        token.is_some() || !origins.iter().any(Origin::is_any),
        "cors_origins: \"*\" needs ONELANE_TOKEN too, or any web page may do anything"
    );
    Ok(())
}

/// What admits nodes and clients.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    /// Admits nodes to the cluster.
    pub secret: Option<Secret>,
    /// Admit HTTP clients.
    pub tokens: Tokens,
    /// Those whose pages may call.
    pub origins: Vec<Origin>,
    /// For HTTPS.
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

impl Credentials {
    pub(crate) fn read(settings: &Settings) -> Result<Self> {
        let full = secret(&settings.token, &settings.token_file, "token")?;
        let origins = settings.cors_origins.clone().unwrap_or_default();
        check_origins(&origins, &full)?;
        let tokens = Tokens {
            issuer: full.clone(),
            full,
            read: secret(
                &settings.read_token,
                &settings.read_token_file,
                "read_token",
            )?,
        };
        if let Some(read) = &tokens.read {
            let full = tokens
                .full
                .as_ref()
                .context("a read token needs ONELANE_TOKEN too, or anyone may write")?;
            ensure!(
                !read
                    .accepted()
                    .any(|read| full.accepted().any(|full| full == read)),
                "the read token must differ from the token"
            );
        }
        let tls = match (&settings.tls_cert, &settings.tls_key) {
            (Some(certificate), Some(key)) => Some(tls(certificate, key)?),
            (None, None) => None,
            _ => bail!("set both of tls_cert and tls_key, or neither"),
        };
        Ok(Self {
            secret: secret(&settings.secret, &settings.secret_file, "secret")?,
            tokens,
            origins,
            tls,
        })
    }
}

pub fn secret(value: &Option<Secret>, file: &Option<PathBuf>, key: &str) -> Result<Option<Secret>> {
    match (value, file) {
        (Some(_), Some(_)) => bail!("set only one of {key} and {key}_file"),
        (_, Some(path)) => read_secret(path).map(Some),
        (value, None) => Ok(value.clone()),
    }
}

fn tls(certificate: &Path, key: &Path) -> Result<Arc<rustls::ServerConfig>> {
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_text(certificate)?.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.with_context(|| {
        format!(
            "tls_cert: {} holds no PEM certificate",
            certificate.display()
        )
    })?;
    let private = PrivateKeyDer::from_pem_slice(read_text(key)?.as_bytes()).ok();
    let private = private.with_context(|| {
        format!(
            "tls_key: {} holds no unencrypted PEM private key",
            key.display()
        )
    })?;
    let builder = rustls::ServerConfig::builder_with_provider(onelane_client::outbound::crypto())
        .with_safe_default_protocol_versions()?;
    let config = builder
        .with_no_client_auth()
        .with_single_cert(chain, private);
    let mut config = config.with_context(|| {
        format!(
            "tls_key: {} does not go with {}",
            key.display(),
            certificate.display()
        )
    })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}
