//! Just enough X.509 for version 1 certificates, which webpki refuses and `ovs-pki` made for years.

use rustls::CertificateError;
use rustls::pki_types::{SignatureVerificationAlgorithm, UnixTime};

const BIT_STRING: u8 = 0x03;
const INTEGER: u8 = 0x02;
const SEQUENCE: u8 = 0x30;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const VERSION: u8 = 0xa0;

pub(crate) type Algorithms<'a> = &'a [&'a dyn SignatureVerificationAlgorithm];

struct Der<'a>(&'a [u8]);

impl<'a> Der<'a> {
    /// Takes the next value if it has this tag, and returns its contents.
    fn take(&mut self, tag: u8) -> Option<&'a [u8]> {
        let (length, rest) = match self.0.strip_prefix(&[tag])? {
            [short @ ..=0x7f, rest @ ..] => (usize::from(*short), rest),
            [0x81, length, rest @ ..] => (usize::from(*length), rest),
            [0x82, high, low, rest @ ..] => (usize::from(u16::from_be_bytes([*high, *low])), rest),
            _ => return None,
        };
        let (contents, rest) = rest.split_at_checked(length)?;
        self.0 = rest;
        Some(contents)
    }

    /// Takes a sequence, and returns it with its header and without.
    fn sequence(&mut self) -> Option<(&'a [u8], Self)> {
        let before = self.0;
        let contents = self.take(SEQUENCE)?;
        Some((&before[..before.len() - self.0.len()], Der(contents)))
    }

    fn bits(&mut self) -> Option<&'a [u8]> {
        self.take(BIT_STRING)?.strip_prefix(&[0])
    }

    /// Takes a time, as seconds since 1970.
    fn time(&mut self) -> Option<i64> {
        let number = |digits: &[u8]| str::from_utf8(digits).ok()?.parse::<i64>().ok();
        let (year, rest) = if let Some(text) = self.take(UTC_TIME) {
            let (year, rest) = text.split_at_checked(2)?;
            (1950 + (number(year)? + 50) % 100, rest)
        } else {
            let (year, rest) = self.take(GENERALIZED_TIME)?.split_at_checked(4)?;
            (number(year)?, rest)
        };
        let field = |index: usize| number(rest.get(2 * index..2 * index + 2)?);
        // Years that begin in March put the leap day last.
        let (year, month) = match field(0)? {
            month @ ..=2 => (year - 1, month + 9),
            month => (year, month - 3),
        };
        let days =
            365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + field(1)?
                - 719_469;
        Some(((days * 24 + field(2)?) * 60 + field(3)?) * 60 + field(4)?)
    }
}

pub(crate) struct Certificate<'a> {
    pub is_version_1: bool,
    pub key_info: &'a [u8],
    issuer: &'a [u8],
    subject: &'a [u8],
    validity: [i64; 2],
    key_algorithm: &'a [u8],
    key: &'a [u8],
    signed: &'a [u8],
    signature_algorithm: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Result<Self, CertificateError> {
        Self::read(Der(der)).ok_or(CertificateError::BadEncoding)
    }

    fn read(mut der: Der<'a>) -> Option<Self> {
        let (_, mut outer) = der.sequence()?;
        let (signed, mut body) = outer.sequence()?;
        let is_version_1 = body.take(VERSION).is_none();
        body.take(INTEGER)?;
        let signature_algorithm = body.take(SEQUENCE)?;
        let issuer = body.take(SEQUENCE)?;
        let (_, mut validity) = body.sequence()?;
        let subject = body.take(SEQUENCE)?;
        let (key_info, mut key) = body.sequence()?;
        outer.take(SEQUENCE).filter(|&repeated| repeated == signature_algorithm)?;
        Some(Self {
            is_version_1,
            key_info,
            issuer,
            subject,
            validity: [validity.time()?, validity.time()?],
            key_algorithm: key.take(SEQUENCE)?,
            key: key.bits()?,
            signed,
            signature_algorithm,
            signature: outer.bits()?,
        })
    }

    pub fn check_validity(&self, now: UnixTime) -> Result<(), CertificateError> {
        match i64::try_from(now.as_secs()).unwrap_or(i64::MAX) {
            now if now < self.validity[0] => Err(CertificateError::NotValidYet),
            now if now > self.validity[1] => Err(CertificateError::Expired),
            _ => Ok(()),
        }
    }

    /// Whether this certificate's key made `signature` over `message`.
    pub fn signed(&self, message: &[u8], signature: &[u8], algorithms: Algorithms) -> bool {
        algorithms.iter().any(|algorithm| {
            *algorithm.public_key_alg_id() == *self.key_algorithm
                && algorithm.verify_signature(self.key, message, signature).is_ok()
        })
    }

    pub fn issued(&self, other: &Certificate, algorithms: Algorithms) -> bool {
        self.subject == other.issuer
            && algorithms.iter().any(|&algorithm| {
                *algorithm.signature_alg_id() == *other.signature_algorithm
                    && self.signed(other.signed, other.signature, &[algorithm])
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_both_time_forms() {
        assert_eq!(Der(b"\x17\x0d700101000000Z").time(), Some(0));
        assert_eq!(Der(b"\x17\x0d240229123456Z").time(), Some(1_709_210_096));
        assert_eq!(Der(b"\x18\x0f21000301000000Z").time(), Some(4_107_542_400));
        assert_eq!(Der(b"\x17\x042402").time(), None);
    }
}
