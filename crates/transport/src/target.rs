//! Connection methods, as written in `target` columns and on command lines.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

/// Where to connect or to listen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// True for `punix:`, `ptcp:` and `pssl:`.
    pub passive: bool,
    pub endpoint: Endpoint,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Unix(PathBuf),
    Inet { host: String, port: u16, tls: bool, dscp: u8 },
}

impl Target {
    /// The code point of network control, which controllers and managers get unless set otherwise.
    pub const DEFAULT_DSCP: u8 = 48;
    pub const MAX_DSCP: u8 = 63;

    /// Parses `unix:PATH`, `tcp:HOST[:PORT]`, `ssl:HOST[:PORT]`, `punix:PATH`, `ptcp:[PORT][:HOST]`
    /// or `pssl:[PORT][:HOST]`. A relative path is taken to be in `run_dir`.
    pub fn parse(text: &str, default_port: u16, run_dir: &Path) -> io::Result<Self> {
        let (method, rest) = text.split_once(':').unwrap_or(("", text));
        let passive = method.starts_with('p');
        let endpoint = match method {
            "unix" | "punix" => Endpoint::Unix(run_dir.join(rest)),
            "tcp" | "ssl" | "ptcp" | "pssl" => {
                let (host, port) = if passive { split_passive(rest) } else { split_active(rest) };
                if host.is_empty() && !passive {
                    return Err(invalid(format!("{text}: host must be specified")));
                }
                let port = match port {
                    "" => default_port,
                    _ => port
                        .parse()
                        .map_err(|_| invalid(format!("{text}: bad port number \"{port}\"")))?,
                };
                let host = match host.trim_start_matches('[').trim_end_matches(']') {
                    "" => Ipv4Addr::UNSPECIFIED.to_string(),
                    host => host.to_owned(),
                };
                Endpoint::Inet { host, port, tls: method.ends_with("ssl"), dscp: 0 }
            }
            _ => {
                return Err(io::Error::new(
                    io::ErrorKind::Unsupported,
                    "Address family not supported by protocol",
                ));
            }
        };
        Ok(Self { passive, endpoint })
    }

    /// Marks the packets of its connections, if they are TCP.
    pub fn with_dscp(mut self, wanted: u8) -> Self {
        if let Endpoint::Inet { dscp, .. } = &mut self.endpoint {
            *dscp = wanted;
        }
        self
    }

    pub fn is_unix(&self) -> bool {
        matches!(self.endpoint, Endpoint::Unix(_))
    }
}

fn split_active(text: &str) -> (&str, &str) {
    match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port),
        _ => (text, ""),
    }
}

fn split_passive(text: &str) -> (&str, &str) {
    let (port, host) = text.split_once(':').unwrap_or((text, ""));
    (host, port)
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

/// Looks a host up off the runtime's thread; an address needs no lookup.
pub(crate) async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok(tokio::net::lookup_host((host, port)).await?.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_every_method() {
        let parse = |text| Target::parse(text, 6640, Path::new("/run"));
        for (text, passive, host, port, tls) in [
            ("tcp:10.0.0.1", false, "10.0.0.1", 6640, false),
            ("ssl:example.org:1", false, "example.org", 1, true),
            ("tcp:[::1]", false, "::1", 6640, false),
            ("tcp:[::1]:9", false, "::1", 9, false),
            ("ptcp:", true, "0.0.0.0", 6640, false),
            ("pssl:0:[::1]", true, "::1", 0, true),
            ("ptcp::127.0.0.1", true, "127.0.0.1", 6640, false),
        ] {
            let endpoint = Endpoint::Inet { host: host.into(), port, tls, dscp: 0 };
            assert_eq!(parse(text).unwrap(), Target { passive, endpoint });
        }
        assert_eq!(parse("punix:a").unwrap().endpoint, Endpoint::Unix("/run/a".into()));
        assert_eq!(parse("unix:/a").unwrap().endpoint, Endpoint::Unix("/a".into()));
        for bad in ["tcp:", "tcp:a:65536", "udp:a", "db.sock"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
