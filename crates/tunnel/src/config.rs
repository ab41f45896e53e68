//! A tunnel interface's `options`.

mod parse;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use crate::kind::{Kind, Listener};

/// The options that ask for encryption. A tunnel that has one must not run.
pub const SECURITY_OPTIONS: [&str; 3] = ["psk", "remote_cert", "remote_name"];

macro_rules! options_with {
    ($($key:literal),*) => {
        &["remote_ip", "local_ip", "tos", "ttl", "df_default", "egress_pkt_mark", "packet_type", $($key),*]
    };
}

impl Kind {
    /// The options that have an effect.
    pub const fn options(self) -> &'static [&'static str] {
        match self {
            Self::BareUdp => options_with!["csum", "dst_port", "payload_type"],
            Self::Geneve => options_with!["key", "in_key", "out_key", "csum", "dst_port"],
            Self::Gtpu => options_with!["key", "in_key", "out_key", "csum", "dst_port", "seq"],
            Self::Vxlan => options_with!["key", "in_key", "out_key", "csum", "dst_port", "exts"],
            Self::Gre | Self::Ip6Gre => options_with!["key", "in_key", "out_key", "csum", "seq"],
            Self::Srv6 => options_with!["srv6_segs", "srv6_flowlabel"],
            Self::Erspan | Self::Ip6Erspan => options_with![
                "key",
                "in_key",
                "out_key",
                "erspan_ver",
                "erspan_idx",
                "erspan_dir",
                "erspan_hwid"
            ],
        }
    }
}

/// A value that the port fixes, or leaves to the flow tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Choice<T> {
    Fixed(T),
    Flow,
}

impl<T> Choice<T> {
    pub fn or_else(self, from_flow: impl FnOnce() -> T) -> T {
        match self {
            Self::Fixed(value) => value,
            Self::Flow => from_flow(),
        }
    }

    fn show(&self, fixed: impl FnOnce(&T) -> String) -> String {
        if let Self::Fixed(value) = self { fixed(value) } else { "flow".to_owned() }
    }
}

/// A value that the port fixes, or copies from the inner IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inherited {
    No(u8),
    Yes,
}

flow::named_enum! {
    /// What a tunnel carries, and how that looks to the flow tables.
    pub enum PacketMode: u8 {
        Ethernet = 0 => "legacy_l2",
        /// Packets without an Ethernet header, which get one with zero addresses.
        Bare = 1 => "legacy_l3",
        Any = 2 => "ptap",
    }
}

flow::named_enum! {
    /// Where the flow label of an outer IPv6 header comes from.
    pub enum FlowLabel: u8 {
        /// A hash of the inner flow.
        Compute = 0 => "compute",
        /// The inner IPv6 header, or else zero.
        Copy = 1 => "copy",
        Zero = 2 => "zero",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErspanConfig {
    pub version: Choice<u8>,
    pub index: Choice<u32>,
    pub direction: Choice<u8>,
    pub hardware: Choice<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub kind: Kind,
    pub listener: Listener,
    pub remote: Choice<IpAddr>,
    pub local: Option<Choice<IpAddr>>,
    pub in_key: Option<Choice<u64>>,
    pub out_key: Option<Choice<u64>>,
    pub tos: Inherited,
    pub ttl: Inherited,
    pub dont_fragment: bool,
    pub checksum: bool,
    /// `csum=false` was given, so not even UDP over IPv6 has a checksum.
    pub omits_checksum: bool,
    pub sequence: bool,
    pub mark: Option<u32>,
    pub gbp: bool,
    pub gpe: bool,
    pub mode: PacketMode,
    pub erspan: Option<ErspanConfig>,
    pub flow_label: FlowLabel,
    /// SRv6's path, first segment first. If it is empty, the remote address is the only one.
    pub segments: Vec<Ipv6Addr>,
}

impl Config {
    pub const DEFAULT_TTL: u8 = 64;

    /// The options that differ from their defaults, in a standard form.
    pub fn describe(&self) -> BTreeMap<&'static str, String> {
        let mut shown = BTreeMap::new();
        let mut show = |key, text: Option<String>| shown.extend(text.map(|text| (key, text)));
        let key = |key: Option<Choice<u64>>| key.map(|key| key.show(u64::to_string));
        if self.in_key == self.out_key {
            show("key", key(self.in_key));
        } else {
            show("in_key", key(self.in_key));
            show("out_key", key(self.out_key));
        }
        let inherited = |value, default, fixed: fn(u8) -> String| match value {
            Inherited::Yes => Some("inherit".to_owned()),
            Inherited::No(value) => (value != default).then(|| fixed(value)),
        };
        let port = self.listener.port;
        show("remote_ip", Some(self.remote.show(IpAddr::to_string)));
        show("local_ip", self.local.map(|local| local.show(IpAddr::to_string)));
        show("tos", inherited(self.tos, 0, |tos| format!("{tos:#x}")));
        show("ttl", inherited(self.ttl, Self::DEFAULT_TTL, |ttl| ttl.to_string()));
        show("dst_port", (port != self.kind.default_port()).then(|| port.to_string()));
        show("df_default", (!self.dont_fragment).then(|| false.to_string()));
        show("csum", self.checksum.then(|| true.to_string()));
        let may_be_ipv6 = !matches!(self.remote, Choice::Fixed(IpAddr::V4(_)));
        show("csum", (self.omits_checksum && may_be_ipv6).then(|| false.to_string()));
        show("seq", self.sequence.then(|| true.to_string()));
        show("egress_pkt_mark", self.mark.map(|mark| mark.to_string()));
        show(
            "packet_type",
            (self.mode != default_mode(self.kind)).then(|| self.mode.name().into()),
        );
        if let Some(ErspanConfig { version, index, direction, hardware }) = self.erspan {
            let uses = |wanted| version == Choice::Flow || version == Choice::Fixed(wanted);
            show("erspan_ver", Some(version.show(u8::to_string)));
            show("erspan_idx", uses(1).then(|| index.show(|index| format!("{index:#x}"))));
            show("erspan_dir", uses(2).then(|| direction.show(u8::to_string)));
            show("erspan_hwid", uses(2).then(|| hardware.show(|id| format!("{id:#x}"))));
        }
        shown
    }
}

fn default_mode(kind: Kind) -> PacketMode {
    if matches!(kind, Kind::Gtpu | Kind::BareUdp | Kind::Srv6) {
        PacketMode::Bare
    } else {
        PacketMode::Ethernet
    }
}
