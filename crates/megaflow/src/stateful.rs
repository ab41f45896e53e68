//! The arguments of the actions that track connections and carry tunnels.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;

use conntrack::Request;
use flow::text::Hex;
use tunnel::{Encapsulation, FramedText, Lobby, MetadataText, Neighbour};

use crate::Port;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Track {
    pub request: Request,
    /// The `recirc_id` of the pass that sees the connection's state.
    pub resume: Option<u32>,
}

/// Headers for an underlay bridge to forward.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Native {
    pub headers: Encapsulation,
    /// For display: the port that the tunnel shares, and the one where it enters the underlay.
    pub ports: [Port; 2],
}

/// Headers for the host's stack to send, through the port that the tunnel shares.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Hosted {
    pub headers: Encapsulation,
    pub port: Port,
    pub is_routed: bool,
    /// For display: whether the source address was asked for, and the packet's mark.
    pub has_source: bool,
    pub mark: u32,
}

/// Where encapsulated packets wait, and for whom.
#[derive(Clone)]
pub struct Wait {
    pub lobby: Arc<Lobby>,
    pub neighbour: Neighbour,
    pub source: IpAddr,
    /// What they enter the underlay bridge with.
    pub mark: u32,
}

impl PartialEq for Wait {
    fn eq(&self, other: &Self) -> bool {
        (&self.neighbour, self.source, self.mark) == (&other.neighbour, other.source, other.mark)
    }
}

impl Eq for Wait {}

impl Hash for Wait {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.neighbour.hash(state);
    }
}

impl fmt::Debug for Wait {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "await_neighbour({},dev={})", self.neighbour.address, self.neighbour.bridge)
    }
}

impl fmt::Display for Track {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Request { zone, commit, force, mark, label, nat, helper, .. } = &self.request;
        let parts = [
            commit.then(|| if *force { "force_commit" } else { "commit" }.to_owned()),
            (*zone != 0).then(|| format!("zone={zone}")),
            (mark.mask != 0).then(|| format!("mark={}/{}", Hex(mark.value), Hex(mark.mask))),
            (label.mask != 0).then(|| match label.mask {
                u128::MAX => format!("label={}", Hex(label.value)),
                mask => format!("label={}/{}", Hex(label.value), Hex(mask)),
            }),
            helper.map(|helper| format!("helper={}", helper.name())),
            nat.as_ref().map(ToString::to_string),
        ];
        match parts.into_iter().flatten().collect::<Vec<_>>().join(",") {
            text if text.is_empty() => f.write_str("ct")?,
            text => write!(f, "ct({text})")?,
        }
        self.resume.map_or(Ok(()), |id| write!(f, ",recirc({id:#x})"))
    }
}

fn write_truncation(f: &mut fmt::Formatter, headers: &Encapsulation) -> fmt::Result {
    headers.longest.map_or(Ok(()), |len| write!(f, "trunc({len}),"))
}

impl fmt::Display for Native {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write_truncation(f, &self.headers)?;
        let [tunnel, out] = self.ports;
        write!(f, "tnl_push(tnl_port({tunnel}),{},out_port({out}))", FramedText(&self.headers))
    }
}

impl fmt::Display for Hosted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write_truncation(f, &self.headers)?;
        write!(f, "set({}),", MetadataText(&self.headers, self.has_source))?;
        if self.mark != 0 {
            write!(f, "set(skb_mark({:#x})),", self.mark)?;
        }
        write!(f, "{}", self.port)
    }
}
