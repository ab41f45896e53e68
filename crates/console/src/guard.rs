//! Decides who is answered, and tells browsers what the page may do.
//!
//! | Check | Keeps out |
//! | --- | --- |
//! | The token | Other users of this machine, and whoever else can connect |
//! | `Host` | A page whose own name has been pointed at this address (DNS rebinding) |
//! | `Origin` and `Sec-Fetch-Site` | Other pages in the operator's browser |

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{self, HeaderName, HeaderValue};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::digest::{Digest, SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};

use crate::api::Failure;

/// The page loads only its own files, and the browser refuses to parse any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const RESPONSE_HEADERS: [(&str, &str); 5] = [
    ("content-security-policy", POLICY),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// The address of this machine that a client has connected to.
#[derive(Clone, Copy)]
pub struct LocalAddress(pub IpAddr);

pub struct Guard {
    /// Digests are compared, so that the time which a comparison takes tells nothing of the token.
    token: Digest,
    names: Vec<String>,
}

impl Guard {
    /// Makes a token, and a guard that also answers to these host `names`.
    pub fn new(names: Vec<String>) -> Result<(String, Self), String> {
        let mut secret = [0; 24];
        SystemRandom::new().fill(&mut secret).or(Err("cannot get random bytes for a token"))?;
        let token = BASE64_URL_SAFE_NO_PAD.encode(secret);
        let guard = Self { token: digest(&SHA256, token.as_bytes()), names };
        Ok((token, guard))
    }

    pub fn around(self, routes: Router) -> Router {
        routes.layer(from_fn_with_state(Arc::new(self), admit))
    }

    fn check(&self, path: &str, headers: &HeaderMap, local: IpAddr) -> Result<(), Failure> {
        let text = |name: &str| headers.get(name).map(|it| it.to_str().unwrap_or_default());
        let host = text("host").unwrap_or_default();
        if !self.answers_to(host, local) {
            let message = "this console does not answer to that host name; see --allow-host";
            return Err(Failure::new(StatusCode::FORBIDDEN, message));
        }
        // The page's files hold nothing of the switch, and a link from anywhere may lead to them.
        let is_api = path.starts_with("/api/");
        let is_own = |origin: &str| origin.split_once("://").is_some_and(|(_, rest)| rest == host);
        let is_cross_site = text("sec-fetch-site").is_some_and(|it| it.ends_with("-site"));
        if !text("origin").is_none_or(is_own) || is_api && is_cross_site {
            return Err(Failure::new(StatusCode::FORBIDDEN, "other origins are not answered"));
        }
        let token = text("authorization").and_then(|it| it.strip_prefix("Bearer "));
        let offered = digest(&SHA256, token.unwrap_or_default().as_bytes());
        if is_api && offered.as_ref() != self.token.as_ref() {
            let message =
                "send the token that `appctl web` printed, as `Authorization: Bearer TOKEN`";
            return Err(Failure::new(StatusCode::UNAUTHORIZED, message));
        }
        Ok(())
    }

    /// The port does not matter, since `ssh -L` changes it.
    fn answers_to(&self, host: &str, local: IpAddr) -> bool {
        let authority = host.parse::<Authority>().ok().filter(|_| !host.contains('@'));
        let Some(name) = authority.as_ref().map(Authority::host) else { return false };
        match name.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) if address.is_loopback() || address == local => true,
            _ => {
                let mut names = self.names.iter().map(String::as_str).chain(["localhost"]);
                names.any(|known| known.eq_ignore_ascii_case(name))
            }
        }
    }
}

async fn admit(
    State(guard): State<Arc<Guard>>,
    Extension(LocalAddress(local)): Extension<LocalAddress>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match guard.check(request.uri().path(), request.headers(), local) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    for (name, value) in RESPONSE_HEADERS {
        response
            .headers_mut()
            .insert(HeaderName::from_static(name), HeaderValue::from_static(value));
    }
    response
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_its_own_names_are_answered() {
        let (_, guard) = super::Guard::new(vec!["switch.example".into()]).unwrap();
        let answers = |host| guard.answers_to(host, [192, 0, 2, 1].into());
        for host in ["127.0.0.1:1", "[::1]:80", "LOCALHOST", "192.0.2.1:9", "Switch.Example:443"] {
            assert!(answers(host), "{host}");
        }
        for host in ["", "192.0.2.2", "localhost.example", "127.0.0.1.example", "example@localhost"]
        {
            assert!(!answers(host), "{host}");
        }
    }
}
