//! TLS as Open vSwitch uses it: each side checks the other's chain, and nobody checks names.

use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use base64::Engine;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};
use webpki::KeyUsage;

use crate::certificate::Certificate;
use crate::describe;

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
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = files;
    }

    fn files(&self) -> TlsFiles {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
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
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_cert_resolver(identity);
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
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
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

fn bad_file(path: &Path, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{}: {cause}", path.display()))
}

/// The path may come from the database, and a pipe or a device would hang the switch or fill it.
fn read_small_file(path: &Path) -> io::Result<Vec<u8>> {
    const MAX_BYTES: u64 = 4 << 20;
    if !std::fs::metadata(path)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    let file = std::fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let mut bytes = Vec::new();
    if file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("the file is larger than 4 MiB"));
    }
    Ok(bytes)
}

/// Without the byte-order marks that some editors write, and that `cat` leaves within a chain.
fn read_pem(path: &Path) -> io::Result<String> {
    let bytes = read_small_file(path).map_err(|error| bad_file(path, describe(&error)))?;
    if bytes.contains(&0) {
        return Err(bad_file(path, "not PEM text; convert it from DER or UTF-16"));
    }
    Ok(String::from_utf8_lossy(&bytes).replace('\u{feff}', ""))
}

fn read_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => bad_file(path, "no unencrypted private key found"),
        error => bad_file(path, error),
    })
}

fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let text = read_pem(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(bad_file(path, "no certificate found")),
        found => found.map_err(|error| bad_file(path, error)),
    }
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
    let mut pem = b"-----BEGIN CERTIFICATE-----\n".to_vec();
    for line in root.chunks(48) {
        writeln!(pem, "{}", base64::engine::general_purpose::STANDARD.encode(line))?;
    }
    pem.extend(b"-----END CERTIFICATE-----\n");
    std::fs::File::create_new(path)
        .and_then(|mut file| file.write_all(&pem))
        .map_err(|error| bad_file(path, error))?;
    tracing::info!(target: "stream_ssl", "successfully bootstrapped CA cert to {}", path.display());
    Ok(())
}

#[derive(Debug)]
struct Verifier {
    /// `None` accepts any peer.
    authorities: Option<Vec<CertificateDer<'static>>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(authorities: Option<Vec<CertificateDer<'static>>>) -> Self {
        Self { authorities, algorithms: provider().signature_verification_algorithms }
    }

    fn issuer_of(&self, certificate: &Certificate) -> Option<&CertificateDer<'static>> {
        self.authorities.iter().flatten().find(|der| {
            Certificate::parse(der)
                .is_ok_and(|authority| authority.issued(certificate, self.algorithms.all))
        })
    }

    fn check_chain(
        &self,
        leaf: &CertificateDer,
        rest: &[CertificateDer],
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), Error> {
        let Some(authorities) = &self.authorities else { return Ok(()) };
        let parsed = Certificate::parse(leaf)?;
        parsed.check_validity(now)?;
        if authorities.iter().any(|authority| **authority == **leaf) {
            return Ok(());
        }
        // webpki does not look at the dates of an authority.
        let current = authorities.iter().filter_map(|der| {
            let authority = Certificate::parse(der).ok()?;
            authority.check_validity(now).is_ok().then_some((der, authority))
        });
        let unknown = || {
            let issuer = self.issuer_of(&parsed).and_then(|der| Certificate::parse(der).ok());
            let lapse = issuer.and_then(|issuer| issuer.check_validity(now).err());
            Error::from(lapse.unwrap_or(CertificateError::UnknownIssuer))
        };
        if parsed.is_version_1 {
            let mut issuers = current.filter(|(_, it)| it.issued(&parsed, self.algorithms.all));
            return issuers.next().map(drop).ok_or_else(unknown);
        }
        let anchors: Vec<_> =
            current.filter_map(|(der, _)| webpki::anchor_from_trusted_cert(der).ok()).collect();
        webpki::EndEntityCert::try_from(leaf)
            .and_then(|leaf| {
                leaf.verify_for_usage(self.algorithms.all, &anchors, rest, now, usage, None, None)
                    .map(drop)
            })
            .map_err(|error| match error {
                webpki::Error::UnknownIssuer => unknown(),
                other => CertificateError::Other(rustls::OtherError(Arc::new(other))).into(),
            })
    }

    fn check_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let leaf = Certificate::parse(leaf)?;
        let mut schemes = self.algorithms.mapping.iter();
        schemes
            .any(|(scheme, algorithms)| {
                *scheme == signed.scheme && leaf.signed(message, signed.signature(), algorithms)
            })
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.check_signature(message, leaf, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = Certificate::parse(leaf)?.key_info.into();
            rustls::crypto::verify_tls13_signature_with_raw_key(
                message,
                &key,
                signed,
                &self.algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        rest: &[CertificateDer],
        _name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_chain(leaf, rest, now, KeyUsage::server_auth())
            .map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        self.authorities.is_some()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        rest: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_chain(leaf, rest, now, KeyUsage::client_auth())
            .map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
