//! OpenSSL's ways to name ciphers, as far as they bear on the nine that Turnout has.

use rustls::{CipherSuite, SupportedCipherSuite};

/// A suite, its name, and the aliases that it has besides [`COMMON_ALIASES`].
type Cipher = (CipherSuite, &'static str, &'static str);

const COMMON_ALIASES: &str =
    "ALL DEFAULT HIGH PROFILE=SYSTEM TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";
/// In OpenSSL's order of preference.
#[rustfmt::skip]
const TLS12: [Cipher; 6] = [
    (CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384", "ECDSA aECDSA AES AES256 AESGCM FIPS"),
    (CipherSuite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384", "aRSA AES AES256 AESGCM FIPS"),
    (CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305", "ECDSA aECDSA CHACHA20"),
    (CipherSuite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305", "aRSA CHACHA20"),
    (CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256", "ECDSA aECDSA AES AES128 AESGCM FIPS"),
    (CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256", "aRSA AES AES128 AESGCM FIPS"),
];
const TLS13: [Cipher; 3] = [
    (CipherSuite::TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384", ""),
    (CipherSuite::TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256", ""),
    (CipherSuite::TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256", ""),
];

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split([':', ',', ';', ' ']).filter(|word| !word.is_empty())
}

/// `A+B` means the ciphers that are both.
fn is_meant(&(_, name, aliases): &Cipher, pattern: &str) -> bool {
    let is_known_as = |part| words(aliases).chain(words(COMMON_ALIASES)).any(|it| it == part);
    pattern == name || pattern.split('+').all(is_known_as)
}

/// As in OpenSSL, a name that means no cipher is passed over.
pub(super) fn choose_for_tls12(text: &str) -> Result<Vec<SupportedCipherSuite>, String> {
    let (mut allowed, mut chosen) = (TLS12.to_vec(), Vec::new());
    for word in words(text) {
        let (word, command) = word.split_once('@').unwrap_or((word, ""));
        match word.split_at_checked(1) {
            Some(("!", pattern)) => {
                allowed.retain(|it| !is_meant(it, pattern));
                chosen.retain(|it| !is_meant(it, pattern));
            }
            Some(("-", pattern)) => chosen.retain(|it| !is_meant(it, pattern)),
            Some(("+", pattern)) => chosen.sort_by_key(|it| is_meant(it, pattern)),
            _ => {
                let new = allowed.iter().filter(|it| is_meant(it, word) && !chosen.contains(*it));
                chosen.extend(Vec::from_iter(new.copied()));
            }
        }
        match command {
            "" | "SECLEVEL=0" | "SECLEVEL=1" | "SECLEVEL=2" => {}
            "STRENGTH" => chosen.sort_by_key(|it| is_meant(it, "AES128")),
            _ => {
                return Err(format!("@{command} is not supported; the security level is always 2"));
            }
        }
    }
    implemented(&chosen, text, &TLS12)
}

pub(super) fn choose_for_tls13(text: &str) -> Result<Vec<SupportedCipherSuite>, String> {
    let find = |word| TLS13.into_iter().find(|(_, name, _)| *name == word);
    implemented(&Vec::from_iter(words(text).filter_map(find)), text, &TLS13)
}

fn implemented(
    chosen: &[Cipher],
    text: &str,
    known: &[Cipher],
) -> Result<Vec<SupportedCipherSuite>, String> {
    if chosen.is_empty() {
        let names: Vec<_> = known.iter().map(|(_, name, _)| *name).collect();
        return Err(format!("'{text}' allows none of {}", names.join(", ")));
    }
    let all = &super::provider().cipher_suites;
    Ok(chosen
        .iter()
        .filter_map(|it| all.iter().find(|suite| suite.suite() == it.0))
        .copied()
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_from_left_to_right() {
        let places = |text| {
            let place =
                |suite: SupportedCipherSuite| TLS12.iter().position(|it| it.0 == suite.suite());
            Vec::from_iter(choose_for_tls12(text).unwrap().into_iter().filter_map(place))
        };
        assert_eq!(places("HIGH:!aNULL:!MD5"), [0, 1, 2, 3, 4, 5]);
        assert_eq!(places("DEFAULT@SECLEVEL=2:-aRSA:AES128+aRSA"), [0, 2, 4, 5]);
        assert_eq!(places("!ECDSA:AES128:ALL:+CHACHA20"), [5, 1, 3]);
        assert_eq!(places("RC4 ECDHE-RSA-AES128-GCM-SHA256,CHACHA20:@STRENGTH"), [2, 3, 5]);
        for refused in ["", "é", "RC4", "ALL:!ECDHE", "ALL:@SECLEVEL=3"] {
            assert!(choose_for_tls12(refused).is_err(), "{refused}");
        }
    }
}
