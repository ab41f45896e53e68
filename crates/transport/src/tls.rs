//! TLS as Open vSwitch uses it: each side checks the other's chain, and nobody checks names.

mod ciphers;
mod files;
mod policy;
mod verifier;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::certificate::Certificate;
use files::{bad_file, create_certificate, read_certificates, read_key};
pub use policy::TlsPolicy;
use verifier::Verifier;

/// The PEM files of the `SSL` table, or of the options with the same names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlsFiles {
    pub private_key: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    /// The path `none` turns verification off.
    pub ca_cert: Option<PathBuf>,
    /// If `ca_cert` does not exist, create it from the first server's chain.
    pub bootstrap_ca_cert: bool,
    /// More certificates to send, from which the peer can bootstrap.
    pub peer_ca_cert: Option<PathBuf>,
}

impl TlsFiles {
    fn authority_to_bootstrap(&self) -> Option<&Path> {
        self.ca_cert.as_deref().filter(|path| self.bootstrap_ca_cert && !path.exists())
    }

    /// `None` if any peer will do.
    fn authorities(&self) -> io::Result<Option<Vec<CertificateDer<'static>>>> {
        let path = required(&self.ca_cert, "CA certificate")?;
        (path != Path::new("none")).then(|| read_certificates(path)).transpose()
    }
}

/// TLS settings, shared among clones. The files are read for each handshake, so they can be
/// replaced while the program runs.
#[derive(Clone, Debug, Default)]
pub struct Tls(Arc<Mutex<TlsFiles>>);

impl Tls {
    pub fn new(files: TlsFiles) -> Self {
        Self(Arc::new(Mutex::new(files)))
    }

    /// Applies to later handshakes of every clone.
    pub fn set(&self, files: TlsFiles) {
        *self.0.lock() = files;
    }

    fn files(&self) -> TlsFiles {
        self.0.lock().clone()
    }

    /// Reads the files as a handshake would, to tell of a mistake before a peer is turned away.
    pub fn check(&self) -> io::Result<()> {
        let files = self.files();
        if files == TlsFiles::default() {
            return Ok(());
        }
        if files.authority_to_bootstrap().is_none() {
            files.authorities()?;
        }
        identity(&files, &Verifier::new(None)).map(drop)
    }

    pub(crate) async fn connect(
        &self,
        tcp: TcpStream,
        host: &str,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let files = self.files();
        let missing_authority = files.authority_to_bootstrap();
        let authorities = if missing_authority.is_some() { None } else { files.authorities()? };
        let verifier = Verifier::new(authorities);
        let identity = identity(&files, &verifier)?;
        let policy = TlsPolicy::in_force();
        let config = ClientConfig::builder_with_provider(policy.provider())
            .with_protocol_versions(&policy.versions)
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_cert_resolver(identity);
        let host = policy.server_name.as_deref().unwrap_or(host);
        let name = ServerName::try_from(host.to_owned()).unwrap_or(tcp.peer_addr()?.ip().into());
        let stream = TlsConnector::from(Arc::new(config)).connect(name, tcp).await?;
        if let Some(path) = missing_authority {
            let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
            adopt_authority(chain, path)?;
            return Err(io::Error::other("obtained the CA certificate; connect again to use it"));
        }
        Ok(stream)
    }

    pub(crate) async fn accept(&self, tcp: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        let files = self.files();
        let verifier = Verifier::new(files.authorities()?);
        let identity = identity(&files, &verifier)?;
        let policy = TlsPolicy::in_force();
        let mut config = ServerConfig::builder_with_provider(policy.provider())
            .with_protocol_versions(&policy.versions)
            .map_err(io::Error::other)?
            .with_client_cert_verifier(Arc::new(verifier))
            .with_cert_resolver(identity);
        config.send_tls13_tickets = 0;
        TlsAcceptor::from(Arc::new(config)).accept(tcp).await
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with gcc alone")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn required<'a>(path: &'a Option<PathBuf>, what: &str) -> io::Result<&'a Path> {
    path.as_deref().ok_or_else(|| io::Error::other(format!("{what} must be configured to use SSL")))
}

/// Our key and the chain to send with it.
fn identity(files: &TlsFiles, verifier: &Verifier) -> io::Result<Arc<SingleCertAndKey>> {
    let key_path = required(&files.private_key, "Private key")?;
    let key = read_key(key_path)?;
    let key =
        provider().key_provider.load_private_key(key).map_err(|error| bad_file(key_path, error))?;
    let path = required(&files.certificate, "Certificate")?;
    let mut chain = read_certificates(path)?;
    let own = Certificate::parse(&chain[0]).map_err(|error| bad_file(path, error))?;
    if key.public_key().is_some_and(|public| *public != *own.key_info) {
        return Err(bad_file(key_path, "private key does not match certificate public key"));
    }
    // Like OpenSSL, send our issuer if we trust it, so that the peer can bootstrap.
    let extra = match &files.peer_ca_cert {
        Some(path) => read_certificates(path)?,
        None => verifier
            .issuer_of(&own)
            .filter(|issuer| !chain.contains(issuer))
            .cloned()
            .into_iter()
            .collect(),
    };
    chain.extend(extra);
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// Saves the root of a server's chain as our authority.
fn adopt_authority(chain: &[CertificateDer<'static>], path: &Path) -> io::Result<()> {
    let refuse = |cause| io::Error::other(format!("could not bootstrap CA cert: {cause}"));
    let root = chain.last().ok_or_else(|| refuse("no certificate presented by peer"))?;
    let verifier = Verifier::new(Some(vec![root.clone()]));
    if !Certificate::parse(root).is_ok_and(|root| verifier.issuer_of(&root).is_some()) {
        return Err(refuse("obtained certificate is not self-signed"));
    }
    create_certificate(path, root)?;
    tracing::info!(target: "stream_ssl", "successfully bootstrapped CA cert to {}", path.display());
    Ok(())
}
