//! The three destinations.

use std::fs::File;
use std::io::{self, Write};
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use super::levels::Destination;
use super::pattern::{Context, Line, expand};

const SYSLOG_PREFIX: &str = "<%B>%d{%h %e %T} %A: ";
const FACILITIES: &str = "kern user mail daemon auth syslog lpr news uucp clock authpriv ftp ntp audit \
    alert clock2 local0 local1 local2 local3 local4 local5 local6 local7";
const DAEMON_FACILITY: usize = 3;

enum Syslog {
    Unix(PathBuf),
    Udp(SocketAddr),
}

impl Syslog {
    /// Never waits: a stalled system log must not stall the switch.
    fn send(&self, message: &[u8]) -> io::Result<usize> {
        match self {
            Self::Unix(path) => {
                let socket = UnixDatagram::unbound()?;
                socket.set_nonblocking(true)?;
                socket.send_to(message, path)
            }
            Self::Udp(address) => {
                let socket =
                    UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
                socket.set_nonblocking(true)?;
                socket.send_to(message, address)
            }
        }
    }
}

pub struct Sinks {
    pub path: Option<PathBuf>,
    file: Option<File>,
    syslogs: Vec<Syslog>,
    facility: usize,
    patterns: [String; 3],
    started: Instant,
}

impl Default for Sinks {
    fn default() -> Self {
        let starts = ["ovs", "%D{%Y-%m-%dT%H:%M:%SZ}", "%D{%Y-%m-%dT%H:%M:%S.###Z}"];
        Self {
            path: None,
            file: None,
            syslogs: Vec::new(),
            facility: DAEMON_FACILITY,
            patterns: starts.map(|start| format!("{start}|%05N|%c%T|%p|%m")),
            started: Instant::now(),
        }
    }
}

impl Sinks {
    pub fn route_syslog(&mut self, method: &str, target: Option<&str>) -> Result<(), String> {
        let udp = |address: &str| {
            address
                .parse()
                .map(Syslog::Udp)
                .map_err(|_| format!("invalid syslog address {address}"))
        };
        let primary = match method.split_once(':') {
            None if method == "null" => None,
            None if method == "libc" => Some(Syslog::Unix("/dev/log".into())),
            Some(("unix", path)) => Some(Syslog::Unix(path.into())),
            Some(("udp", address)) => Some(udp(address)?),
            _ => return Err(format!("unsupported syslog method '{method}'")),
        };
        self.syslogs = primary.into_iter().chain(target.map(udp).transpose()?).collect();
        Ok(())
    }

    pub fn set_facility(&mut self, name: &str) -> Result<(), String> {
        self.facility =
            FACILITIES.split(' ').position(|known| known == name).ok_or("invalid facility")?;
        Ok(())
    }

    /// Takes `DESTINATION:PATTERN`.
    pub fn set_pattern(&mut self, spec: &str) -> Result<(), String> {
        let (name, pattern) = spec.split_once(':').unwrap_or((spec, ""));
        match Destination::parse(name) {
            Some(destination) => self.patterns[destination as usize] = pattern.to_owned(),
            None if name.eq_ignore_ascii_case("any") => self.patterns.fill(pattern.to_owned()),
            None => return Err(format!("unknown destination \"{name}\"")),
        }
        Ok(())
    }

    pub fn list_patterns(&self) -> String {
        let rows = Destination::ALL.map(|destination| {
            let prefix = if destination == Destination::Syslog { SYSLOG_PREFIX } else { "none" };
            (destination.name(), prefix, self.patterns[destination as usize].as_str())
        });
        let heading = [("", "prefix", "format"), ("", "------", "------")];
        heading
            .iter()
            .chain(&rows)
            .map(|(name, prefix, pattern)| format!("{name:<7}  {prefix:<32}  {pattern}\n"))
            .collect()
    }

    pub fn reopen(&mut self) -> Result<&Path, String> {
        let path = self.path.as_deref().ok_or("Logging to file not configured")?;
        let file = crate::dirs::create_for(path)
            .and_then(|()| File::options().create(true).append(true).mode(0o640).open(path))
            .map_err(|error| {
                format!(
                    "failed to open {} for logging: {}",
                    path.display(),
                    transport::describe(&error)
                )
            })?;
        self.file = Some(file);
        Ok(path)
    }

    pub fn close(&mut self) {
        self.file = None;
    }

    pub fn is_open(&self, destination: Destination) -> bool {
        match destination {
            Destination::Syslog => !self.syslogs.is_empty(),
            Destination::Console => true,
            Destination::File => self.file.is_some(),
        }
    }

    /// Failures are ignored, as there is nowhere to report them.
    pub fn write(&mut self, destination: Destination, line: &Line) {
        let context = Context {
            now: SystemTime::now(),
            uptime: self.started.elapsed(),
            facility: self.facility,
        };
        let text = expand(&self.patterns[destination as usize], line, &context) + "\n";
        match (destination, &mut self.file) {
            (Destination::Console, _) => drop(io::stderr().write_all(text.as_bytes())),
            (Destination::File, Some(file)) => drop(file.write_all(text.as_bytes())),
            (Destination::File, None) => {}
            (Destination::Syslog, _) => {
                let message = expand(SYSLOG_PREFIX, line, &context) + text.trim_end();
                for syslog in &self.syslogs {
                    let _ = syslog.send(message.as_bytes());
                }
            }
        }
    }
}
