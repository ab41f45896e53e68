//! Checks a peer's chain and signatures, for clients and servers alike.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use webpki::KeyUsage;

use super::provider;
use crate::certificate::Certificate;

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` accepts any peer.
    authorities: Option<Vec<CertificateDer<'static>>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(authorities: Option<Vec<CertificateDer<'static>>>) -> Self {
        Self { authorities, algorithms: provider().signature_verification_algorithms }
    }

    pub fn issuer_of(&self, certificate: &Certificate) -> Option<&CertificateDer<'static>> {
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
        if parsed.is_version_1() {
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
