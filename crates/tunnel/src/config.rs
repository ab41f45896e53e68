//! A tunnel interface's `options`.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;

use crate::{BarePayload, Kind, Listener, Protocol};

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
    pub sequence: bool,
    pub mark: Option<u32>,
    pub gbp: bool,
    pub gpe: bool,
    pub mode: PacketMode,
    pub erspan: Option<ErspanConfig>,
}

struct Reader<'a>(&'a BTreeMap<String, String>);

fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

fn number_up_to<T: TryFrom<u64>>(max: u64) -> impl Fn(&str) -> Option<T> {
    move |text| number(text).filter(|number| *number <= max)?.try_into().ok()
}

impl Reader<'_> {
    fn get<T>(
        &self,
        key: &str,
        expected: impl Display,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let invalid = |text| format!("options:{key}={text} is not {expected}");
        self.0.get(key).map(|text| parse(text).ok_or_else(|| invalid(text))).transpose()
    }

    fn choice<T>(
        &self,
        key: &str,
        expected: impl Display,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<Choice<T>>, String> {
        let parse = |text: &str| {
            if text == "flow" { Some(Choice::Flow) } else { parse(text).map(Choice::Fixed) }
        };
        self.get(key, format_args!("{expected} or 'flow'"), parse)
    }

    fn flag(&self, key: &str) -> Result<Option<bool>, String> {
        self.get(key, "true or false", |text| text.to_ascii_lowercase().parse().ok())
    }

    fn address(&self, key: &str) -> Result<Option<Choice<IpAddr>>, String> {
        let unicast = |text: &str| text.parse().ok().filter(|ip: &IpAddr| !ip.is_multicast());
        let address = self.choice(key, "a unicast IP address", unicast)?;
        Ok(address.filter(|address| !matches!(address, Choice::Fixed(ip) if ip.is_unspecified())))
    }

    fn key(&self, key: &str, kind: Kind) -> Result<Option<Choice<u64>>, String> {
        let bits = match kind {
            Kind::Geneve | Kind::Vxlan => 24,
            Kind::Erspan | Kind::Ip6Erspan => 10,
            _ => 32,
        };
        let key = if self.0.contains_key(key) { key } else { "key" };
        let key =
            self.choice(key, format_args!("a {bits}-bit number"), number_up_to((1 << bits) - 1))?;
        Ok(key.filter(|key| *key != Choice::Fixed(0)))
    }

    fn inherited(
        &self,
        key: &str,
        expected: &str,
        valid: fn(&u8) -> bool,
    ) -> Result<Option<Inherited>, String> {
        self.get(key, format_args!("{expected} or 'inherit'"), |text| match text {
            "inherit" => Some(Inherited::Yes),
            _ => number_up_to(255)(text).filter(valid).map(Inherited::No),
        })
    }

    fn listener(&self, kind: Kind) -> Result<Listener, String> {
        let required = |key| format!("{} type requires valid '{key}' argument", kind.name());
        let payload = |text: &str| match text {
            "ip" => Some(BarePayload::Ip),
            "mpls" => Some(BarePayload::Mpls),
            _ => number_up_to(0xffff)(text).filter(|kind| *kind >= 0x600).map(BarePayload::EthType),
        };
        let protocol = match kind {
            Kind::Vxlan => Protocol::Vxlan,
            Kind::Geneve => Protocol::Geneve,
            Kind::Gtpu => Protocol::Gtpu,
            Kind::BareUdp => {
                let payload =
                    self.get("payload_type", "'ip', 'mpls' or an Ethernet type", payload)?;
                Protocol::Bare(payload.ok_or_else(|| required("payload_type"))?)
            }
            _ => return Ok(Listener { protocol: Protocol::Gre, port: 0 }),
        };
        match self
            .get("dst_port", "a UDP port", number_up_to(0xffff))?
            .unwrap_or(kind.default_port())
        {
            0 => Err(required("dst_port")),
            port => Ok(Listener { protocol, port }),
        }
    }

    fn erspan(&self) -> Result<ErspanConfig, String> {
        let hex = |max: u32| {
            move |text: &str| {
                u32::from_str_radix(text.trim_start_matches("0x"), 16).ok().filter(|n| *n <= max)
            }
        };
        let version =
            self.choice("erspan_ver", "1, 2", |text| number_up_to(2)(text).filter(|v| *v > 0))?;
        let version = version.unwrap_or(Choice::Fixed(1));
        fn or<T: Default>(given: Option<Choice<T>>, version: Choice<u8>) -> Choice<T> {
            given.unwrap_or(if version == Choice::Flow {
                Choice::Flow
            } else {
                Choice::Fixed(T::default())
            })
        }
        let hardware = |text: &str| hex(0x3f)(text).map(|id| id as u8);
        Ok(ErspanConfig {
            version,
            index: or(
                self.choice("erspan_idx", "a 20-bit hexadecimal number", hex(0xf_ffff))?,
                version,
            ),
            direction: or(self.choice("erspan_dir", "0, 1", number_up_to(1))?, version),
            hardware: or(
                self.choice("erspan_hwid", "a 6-bit hexadecimal number", hardware)?,
                version,
            ),
        })
    }
}

impl Config {
    pub const DEFAULT_TTL: u8 = 64;

    pub fn parse(kind: Kind, options: &BTreeMap<String, String>) -> Result<Self, String> {
        let reader = Reader(options);
        let known = |text: &str| {
            let names: Vec<_> = text.split(',').filter(|name| !name.is_empty()).collect();
            let has = |name| names.contains(&name);
            names
                .iter()
                .all(|name| matches!(*name, "gbp" | "gpe"))
                .then(|| (has("gbp"), has("gpe")))
        };
        let (gbp, gpe) = reader.get("exts", "a list of gbp and gpe", known)?.unwrap_or_default();
        let mode =
            reader.get("packet_type", "legacy_l2, legacy_l3 or ptap", PacketMode::from_name)?;
        let config = Self {
            kind,
            listener: reader.listener(kind)?,
            remote: (reader.address("remote_ip")?).ok_or_else(|| {
                format!("{} type requires valid 'remote_ip' argument", kind.name())
            })?,
            local: reader.address("local_ip")?,
            in_key: reader.key("in_key", kind)?,
            out_key: reader.key("out_key", kind)?,
            tos: (reader.inherited("tos", "a DSCP with zero ECN bits", |tos| tos & 3 == 0)?)
                .unwrap_or(Inherited::No(0)),
            ttl: (reader.inherited("ttl", "a number up to 255", |_| true)?)
                .filter(|ttl| *ttl != Inherited::No(0))
                .unwrap_or(Inherited::No(Self::DEFAULT_TTL)),
            dont_fragment: reader.flag("df_default")?.unwrap_or(true),
            checksum: reader.flag("csum")?.unwrap_or(false),
            sequence: reader.flag("seq")?.unwrap_or(false),
            mark: reader.get(
                "egress_pkt_mark",
                "a 32-bit number",
                number_up_to(u32::MAX.into()),
            )?,
            gbp,
            gpe,
            mode: mode.unwrap_or(default_mode(kind)),
            erspan: kind.is_erspan().then(|| reader.erspan()).transpose()?,
        };
        config.check().map(|()| config)
    }

    fn check(&self) -> Result<(), String> {
        let problem = match (self.remote, self.local, self.mode) {
            (Choice::Fixed(_), Some(Choice::Flow), _) => "local_ip=flow needs remote_ip=flow",
            (Choice::Fixed(remote), Some(Choice::Fixed(local)), _)
                if remote.is_ipv4() != local.is_ipv4() =>
            {
                "remote_ip and local_ip must be of the same address family"
            }
            _ if self.gbp && self.gpe => "gbp and gpe use the same header bits; choose one",
            (_, _, PacketMode::Ethernet) if !self.carries_ethernet() => {
                "legacy_l2 is not possible with this type"
            }
            (_, _, PacketMode::Bare) if !self.carries_bare() => {
                "legacy_l3 needs type gre, gtpu, bareudp, or vxlan with exts=gpe"
            }
            _ => return Ok(()),
        };
        Err(problem.to_owned())
    }

    fn carries_ethernet(&self) -> bool {
        !matches!(self.kind, Kind::Gtpu | Kind::BareUdp)
    }

    fn carries_bare(&self) -> bool {
        self.gpe || matches!(self.kind, Kind::Gre | Kind::Ip6Gre | Kind::Gtpu | Kind::BareUdp)
    }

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
    if matches!(kind, Kind::Gtpu | Kind::BareUdp) { PacketMode::Bare } else { PacketMode::Ethernet }
}
