//! Checks of X.509 certificates that webpki does not make: it refuses version 1, which `ovs-pki`
//! made for years, and ignores an authority's dates.

use rustls::CertificateError;
use rustls::pki_types::{SignatureVerificationAlgorithm, UnixTime};
use x509_cert::certificate::{CertificateInner, Raw, Version};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::{self, Decode, Encode, Reader, SliceReader};
use x509_cert::spki::AlgorithmIdentifierOwned;

pub(crate) type Algorithms<'a> = &'a [&'a dyn SignatureVerificationAlgorithm];

pub(crate) struct Certificate<'a> {
    /// The `Raw` profile takes serial numbers of any length, as OpenSSL does.
    parsed: CertificateInner<Raw>,
    /// The bytes that the issuer has signed. Encoding `parsed` again might give others.
    signed: &'a [u8],
    /// The `SubjectPublicKeyInfo`, in DER.
    pub key_info: Vec<u8>,
}

/// Whether `id`, which as in rustls is DER without its outer header, names `algorithm`.
fn is_named(algorithm: &AlgorithmIdentifierOwned, id: &[u8]) -> bool {
    algorithm.to_der().is_ok_and(|der| AnyRef::from_der(&der).is_ok_and(|it| it.value() == id))
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Result<Self, CertificateError> {
        let read = || -> der::Result<Self> {
            let parsed = CertificateInner::<Raw>::from_der(der)?;
            let signed = SliceReader::new(AnyRef::from_der(der)?.value())?.tlv_bytes()?;
            let key_info = parsed.tbs_certificate().subject_public_key_info().to_der()?;
            Ok(Self { parsed, signed, key_info })
        };
        let is_consistent = |Self { parsed, .. }: &Self| {
            parsed.signature_algorithm() == parsed.tbs_certificate().signature()
        };
        read().ok().filter(is_consistent).ok_or(CertificateError::BadEncoding)
    }

    pub fn is_version_1(&self) -> bool {
        self.parsed.tbs_certificate().version() == Version::V1
    }

    pub fn check_validity(&self, now: UnixTime) -> Result<(), CertificateError> {
        let validity = self.parsed.tbs_certificate().validity();
        let [start, end] =
            [validity.not_before, validity.not_after].map(|it| it.to_unix_duration().as_secs());
        match now.as_secs() {
            now if now < start => Err(CertificateError::NotValidYet),
            now if now > end => Err(CertificateError::Expired),
            _ => Ok(()),
        }
    }

    /// Whether this certificate's key made `signature` over `message`.
    pub fn signed(&self, message: &[u8], signature: &[u8], algorithms: Algorithms) -> bool {
        let info = self.parsed.tbs_certificate().subject_public_key_info();
        let Some(key) = info.subject_public_key.as_bytes() else { return false };
        algorithms.iter().any(|algorithm| {
            is_named(&info.algorithm, &algorithm.public_key_alg_id())
                && algorithm.verify_signature(key, message, signature).is_ok()
        })
    }

    pub fn issued(&self, other: &Certificate, algorithms: Algorithms) -> bool {
        let Some(signature) = other.parsed.signature().as_bytes() else { return false };
        self.parsed.tbs_certificate().subject() == other.parsed.tbs_certificate().issuer()
            && algorithms.iter().any(|&algorithm| {
                is_named(other.parsed.signature_algorithm(), &algorithm.signature_alg_id())
                    && self.signed(other.signed, signature, &[algorithm])
            })
    }
}
