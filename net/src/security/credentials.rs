//! A process's own certificate and key, checked before use so that a wrong one is reported by name.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, RootCertStore};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

use super::{Holder, Kind, server_name};
use crate::config::{Tls, read_text};
use crate::{Cluster, ConfigError, env};

/// Names a client's certificate when the program has chosen none.
pub const CERTIFICATE_VARIABLE: &str = "CORNUS_CERT";

/// A certificate's key is beside it.
pub fn key_path(certificate: &Path) -> PathBuf {
    certificate.with_extension("key")
}

#[derive(Clone)]
pub(crate) struct Credentials {
    cluster: String,
    authority: Certificate,
    identity: Identity,
}

impl Credentials {
    /// `None` for a cluster without TLS.
    pub(crate) fn of_node(cluster: &Cluster, name: &str) -> Result<Option<Self>, ConfigError> {
        let Some(tls) = &cluster.tls else { return Ok(None) };
        let path = tls.node_path(name);
        let (credentials, holder) = Self::load(cluster, tls, &path)?;
        let kind = if cluster.compute_node(name).is_ok() { Kind::Compute } else { Kind::Storage };
        if (holder.kind, holder.name.as_str()) != (kind, name) {
            return Err(wrong(&path, format_args!("is for {holder}, not for the {} node {name}", kind.name())));
        }
        Ok(Some(credentials))
    }

    /// `None` for a cluster without TLS.
    pub(crate) fn of_client(cluster: &Cluster) -> Result<Option<Self>, ConfigError> {
        let Some(tls) = &cluster.tls else { return Ok(None) };
        let from_environment = || std::env::var_os(CERTIFICATE_VARIABLE).filter(|path| !path.is_empty());
        let path = tls.certificate.clone().or_else(|| from_environment().map(PathBuf::from)).ok_or_else(|| {
            ConfigError::new(format_args!(
                "this cluster uses TLS: name a client's certificate with --cert FILE or {CERTIFICATE_VARIABLE}"
            ))
        })?;
        let (credentials, holder) = Self::load(cluster, tls, &path)?;
        if holder.kind.is_node() {
            return Err(wrong(&path, "is a node's certificate; use a client's or an administrator's"));
        }
        Ok(Some(credentials))
    }

    fn load(cluster: &Cluster, tls: &Tls, path: &Path) -> Result<(Self, Holder), ConfigError> {
        let key_path = key_path(path);
        let (authority, certificate, key) = (read(&tls.authority_path())?, read(path)?, read(&key_path)?);
        let holder = verify(cluster, tls, &certificate).map_err(|cause| wrong(path, cause))?;
        let secret = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| wrong(&key_path, "holds no key"))?;
        CertifiedKey::from_der(certificates(&certificate), secret, &provider())
            .map_err(|_| wrong(&key_path, format_args!("is not the key of {}", path.display())))?;
        let credentials = Self {
            cluster: cluster.name.clone(),
            authority: Certificate::from_pem(authority),
            identity: Identity::from_pem(certificate, key),
        };
        Ok((credentials, holder))
    }

    pub(crate) fn dialling(&self, node: &str) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().ca_certificate(self.authority.clone()).identity(self.identity.clone());
        config.domain_name(server_name(&self.cluster, node))
    }

    pub(crate) fn serving(self, handshake_limit: Duration) -> ServerTlsConfig {
        ServerTlsConfig::new().client_ca_root(self.authority).identity(self.identity).timeout(handshake_limit)
    }
}

/// Checks a certificate in PEM form as a node would. The error continues "the certificate".
pub fn verify(cluster: &Cluster, tls: &Tls, certificate: &str) -> Result<Holder, String> {
    let authority = tls.authority_path();
    let unusable = |cause: &dyn Display| format!("cannot be checked: {cause}");
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(&read(&authority).map_err(|error| unusable(&error))?));
    let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), Arc::new(provider())).build();
    let verifier = verifier.map_err(|_| unusable(&wrong(&authority, "holds no certificate")))?;
    let chain = certificates(certificate);
    let (own, intermediates) = chain.split_first().ok_or("holds no certificate")?;
    let now = UnixTime::since_unix_epoch(Duration::from_micros(env::wall_micros()));
    verifier.verify_client_cert(own, intermediates, now).map_err(|error| match error {
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
            format!("was not issued by the authority in {}", authority.display())
        }
        rustls::Error::InvalidCertificate(cause) => format!("is not valid: {cause}"),
        cause => format!("is not valid: {cause}"),
    })?;
    let holder = Holder::of(own)?;
    holder.clone().role(cluster).map(|_| holder)
}

#[allow(deprecated, reason = "the suggested provider needs a C toolchain and minutes to build")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

fn certificates(pem: &str) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok).collect()
}

fn read(path: &Path) -> Result<String, ConfigError> {
    read_text(path).map_err(|error| ConfigError::new(format_args!("{}: {error}", path.display())))
}

fn wrong(path: &Path, cause: impl Display) -> ConfigError {
    ConfigError::new(format_args!("{} {cause}", path.display()))
}
