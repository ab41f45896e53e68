//! The versions and ciphers that a program's command line allows in all its TLS connections.

use std::sync::{Arc, OnceLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::{ciphers, provider};

/// Oldest first. Those that are not safe any more may be named, but are never used.
static VERSIONS: [(&str, Option<&SupportedProtocolVersion>); 4] =
    [("TLSv1", None), ("TLSv1.1", None), ("TLSv1.2", Some(&TLS12)), ("TLSv1.3", Some(&TLS13))];

static IN_FORCE: OnceLock<TlsPolicy> = OnceLock::new();

pub struct TlsPolicy {
    pub(super) versions: Vec<&'static SupportedProtocolVersion>,
    /// In the order of preference.
    suites: Vec<SupportedCipherSuite>,
    /// What a client sends as SNI, instead of the target's host.
    pub(super) server_name: Option<String>,
}

impl Default for TlsPolicy {
    fn default() -> Self {
        let suites = provider().cipher_suites.clone();
        Self { versions: vec![&TLS13, &TLS12], suites, server_name: None }
    }
}

impl TlsPolicy {
    /// Takes a list such as `TLSv1.2,TLSv1.3`, or a range such as `TLSv1.2-TLSv1.3` or `TLSv1.2+`.
    pub fn set_protocols(&mut self, text: &str) -> Result<(), String> {
        let mut named = Vec::new();
        for word in text.split([',', ' ', '\t', '-']).filter(|word| !word.is_empty()) {
            let name = word.strip_suffix('+').unwrap_or(word);
            let position = VERSIONS.iter().position(|(known, _)| known.eq_ignore_ascii_case(name));
            named.push(position.ok_or_else(|| format!("{word}: SSL/TLS protocol not recognized"))?);
            named.extend((name != word).then_some(VERSIONS.len() - 1));
        }
        let range = named.iter().min().zip(named.iter().max());
        let allowed = range.map_or(&[][..], |(oldest, newest)| &VERSIONS[*oldest..=*newest]);
        self.versions = allowed.iter().filter_map(|(_, version)| *version).collect();
        if self.versions.is_empty() {
            return Err(format!("'{text}' allows neither TLSv1.2 nor TLSv1.3"));
        }
        Ok(())
    }

    /// Takes OpenSSL's list of ciphers, for TLS 1.2.
    pub fn set_ciphers(&mut self, text: &str) -> Result<(), String> {
        let chosen = ciphers::choose_for_tls12(text)?;
        self.suites.retain(|suite| suite.tls13().is_some());
        self.suites.extend(chosen);
        Ok(())
    }

    /// Takes the names of TLS 1.3's suites.
    pub fn set_suites(&mut self, text: &str) -> Result<(), String> {
        let chosen = ciphers::choose_for_tls13(text)?;
        self.suites.retain(|suite| suite.tls13().is_none());
        self.suites.splice(..0, chosen);
        Ok(())
    }

    pub fn set_server_name(&mut self, name: &str) -> Result<(), String> {
        ServerName::try_from(name).map_err(|_| format!("'{name}' is not a host name"))?;
        self.server_name = Some(name.to_owned());
        Ok(())
    }

    /// Makes this the policy of the process. It must come before the first handshake.
    pub fn enforce(self) {
        assert!(IN_FORCE.set(self).is_ok(), "the TLS policy is set once, at the start");
    }

    pub(super) fn in_force() -> &'static Self {
        IN_FORCE.get_or_init(Self::default)
    }

    pub(super) fn provider(&self) -> Arc<CryptoProvider> {
        let all = Arc::unwrap_or_clone(provider());
        Arc::new(CryptoProvider { cipher_suites: self.suites.clone(), ..all })
    }
}
