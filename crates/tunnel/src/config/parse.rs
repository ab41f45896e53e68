//! Reads a tunnel's options, and refuses those that contradict each other.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::{IpAddr, Ipv6Addr};

use flow::Narrow;

use super::{Choice, Config, ErspanConfig, FlowLabel, Inherited, PacketMode, default_mode};
use crate::kind::{BarePayload, Kind, Listener, Protocol};

const MAX_SEGMENTS: usize = 6;

impl Config {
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
            omits_checksum: reader.flag("csum")? == Some(false),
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
            flow_label: reader
                .get("srv6_flowlabel", "copy, zero or compute", FlowLabel::from_name)?
                .unwrap_or(if kind == Kind::Srv6 { FlowLabel::Copy } else { FlowLabel::Compute }),
            segments: reader.segments()?,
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
            (Choice::Fixed(IpAddr::V4(_)), ..) if self.kind == Kind::Srv6 => {
                "srv6 runs only over IPv6"
            }
            (Choice::Fixed(remote), ..)
                if self.segments.first().is_some_and(|it| *it != remote) =>
            {
                "the first of srv6_segs must be remote_ip"
            }
            _ if self.gbp && self.gpe => "gbp and gpe use the same header bits; choose one",
            (_, _, PacketMode::Ethernet) if !self.carries_ethernet() => {
                "legacy_l2 is not possible with this type"
            }
            (_, _, PacketMode::Bare) if !self.carries_bare() => {
                "legacy_l3 needs type gre, gtpu, bareudp, srv6, or vxlan with exts=gpe"
            }
            _ => return Ok(()),
        };
        Err(problem.to_owned())
    }

    fn carries_ethernet(&self) -> bool {
        default_mode(self.kind) == PacketMode::Ethernet
    }

    fn carries_bare(&self) -> bool {
        self.gpe || matches!(self.kind, Kind::Gre | Kind::Ip6Gre) || !self.carries_ethernet()
    }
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
        self.choice(key, format_args!("a {bits}-bit number"), number_up_to((1 << bits) - 1))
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
            Kind::Srv6 => return Ok(Listener { protocol: Protocol::Srv6, port: 0 }),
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

    fn segments(&self) -> Result<Vec<Ipv6Addr>, String> {
        let parse = |text: &str| {
            let segment =
                |word: &str| word.trim().parse().ok().filter(|it: &Ipv6Addr| !it.is_multicast());
            text.split(',')
                .map(segment)
                .collect::<Option<Vec<_>>>()
                .filter(|all| all.len() <= MAX_SEGMENTS)
        };
        let expected = format_args!("a list of at most {MAX_SEGMENTS} unicast IPv6 addresses");
        Ok(self.get("srv6_segs", expected, parse)?.unwrap_or_default())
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
        let hardware = |text: &str| hex(0x3f)(text).map(|id| id.narrow::<u8>());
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
