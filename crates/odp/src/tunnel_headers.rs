//! Tunnel headers as datapath actions print them.

use std::fmt::{self, Display, Formatter};
use std::net::IpAddr;

use flow::text::{Hex, HexBytes, Mac};
use packet::layout::read16;
use tunnel::{
    ERSPAN_SESSION, Encapsulation, Erspan, FlowLabel, GeneveOption, Kind, flags, options,
};

/// `tunnel(...)`: what is asked of a stack that builds the headers itself. The flag says whether the
/// source address was asked for too.
pub(crate) struct MetadataText<'a>(pub &'a Encapsulation, pub bool);

/// `header(...)`: the headers themselves.
pub(crate) struct HeaderText<'a>(pub &'a Encapsulation);

fn udp_port(this: &Encapsulation) -> u16 {
    read16(this.transport_header(), 2).unwrap_or(0)
}

fn geneve_options(this: &Encapsulation) -> Option<String> {
    let raw = Some(this.raw_options()).filter(|raw| !raw.is_empty())?;
    let describe = |option: GeneveOption| {
        let digits = HexBytes(option.data).to_string();
        let value = match digits.trim_start_matches('0') {
            _ if digits.is_empty() => String::new(),
            "" => ",0".to_owned(),
            digits => format!(",0x{digits}"),
        };
        format!(
            "{{class={},type={},len={}{value}}}",
            Hex(option.class),
            Hex(option.kind),
            option.data.len()
        )
    };
    Some(options(raw).map(describe).collect())
}

impl Display for MetadataText<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (this, metadata) = (self.0, &self.0.metadata);
        let family = if metadata.destination.is_ipv6() { "ipv6_" } else { "" };
        let Erspan { version, index, direction, hardware } = metadata.erspan;
        let names = [
            (flags::OAM, "oam"),
            (flags::DONT_FRAGMENT, "df"),
            (flags::CHECKSUM, "csum"),
            (flags::KEY, "key"),
        ];
        let set: Vec<_> =
            names.iter().filter(|(flag, _)| metadata.has(*flag)).map(|(_, name)| *name).collect();
        let parts = [
            metadata.has(flags::KEY).then(|| format!("tun_id={:#x}", metadata.id)),
            self.1.then(|| format!("{family}src={}", metadata.source)),
            Some(format!("{family}dst={}", metadata.destination)),
            (metadata.tos != 0).then(|| format!("tos={:#x}", metadata.tos)),
            Some(format!("ttl={}", metadata.ttl)),
            this.kind.is_udp().then(|| format!("tp_dst={}", udp_port(this))),
            (metadata.gbp_id != 0 || metadata.gbp_flags != 0).then(|| {
                format!("vxlan(gbp(id={},flags={}))", metadata.gbp_id, Hex(metadata.gbp_flags))
            }),
            geneve_options(this).map(|options| format!("geneve({options})")),
            (version == 1).then(|| format!("erspan(ver=1,idx={})", Hex(index))),
            (version == 2).then(|| format!("erspan(ver=2,dir={direction},hwid={})", Hex(hardware))),
            (!set.is_empty()).then(|| format!("flags({})", set.join("|"))),
        ];
        write!(f, "tunnel({})", parts.into_iter().flatten().collect::<Vec<_>>().join(","))
    }
}

impl Display for HeaderText<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (this, metadata) = (self.0, &self.0.metadata);
        let word = |at| read16(this.header(), at).unwrap_or(0);
        let [to, from] =
            [0, 6].map(|at| Mac(std::array::from_fn(|index| this.header()[at + index])));
        write!(f, "header(size={},type={},", this.header().len(), this.kind.number())?;
        write!(f, "eth(dst={to},src={from},dl_type={:#06x}),", word(12))?;
        let (source, tos, ttl) = (metadata.source, metadata.tos, metadata.ttl);
        let protocol = this.header()[if metadata.destination.is_ipv6() { 20 } else { 23 }];
        // OVS prints how SRv6 gets its label in the label's place.
        let label = match (this.kind, this.flow_label) {
            (Kind::Srv6, FlowLabel::Zero) => 1,
            (Kind::Srv6, FlowLabel::Compute) => 2,
            _ => 0,
        };
        match metadata.destination {
            IpAddr::V4(to) => {
                let (tos, frag) = (Hex(tos), word(20));
                write!(
                    f,
                    "ipv4(src={source},dst={to},proto={protocol},tos={tos},ttl={ttl},frag={frag:#x})"
                )?
            }
            IpAddr::V6(to) => write!(
                f,
                "ipv6(src={source},dst={to},label={label},proto={protocol},tclass={tos:#x},hlimit={ttl})"
            )?,
        }
        if this.kind.is_udp() {
            let checksum = if this.has_checksum() { 0xffff } else { 0 };
            write!(f, ",udp(src=0,dst={},csum={checksum:#x})", udp_port(this))?;
        }
        write_own_header(f, this)?;
        f.write_str(")")
    }
}

fn write_own_header(f: &mut Formatter, this: &Encapsulation) -> fmt::Result {
    let (metadata, header) = (&this.metadata, this.tunnel_header());
    let half = |at| read16(header, at).unwrap_or(0);
    let (key, Erspan { version, index, direction, hardware }) =
        (metadata.id as u32, metadata.erspan);
    let when = |is_set: bool, text: &'static str| if is_set { text } else { "" };
    match this.kind {
        Kind::BareUdp => Ok(()),
        Kind::Srv6 => {
            let path = Vec::from_iter(tunnel::srv6_segments(header).map(|it| it.to_string()));
            write!(f, ",srv6(segments_left={},segs({}))", header[3], path.join(","))
        }
        Kind::Vxlan => {
            let bits = u32::from(half(0)) << 16 | u32::from(half(2));
            write!(f, ",vxlan(flags={bits:#x},vni={:#x})", key & 0xff_ffff)
        }
        Kind::Geneve => {
            let (oam, critical) =
                (when(header[1] & 0x80 != 0, "oam,"), when(header[1] & 0x40 != 0, "crit,"));
            let options = geneve_options(this).map(|options| format!(",options({options})"));
            write!(
                f,
                ",geneve({oam}{critical}vni={:#x}{})",
                key & 0xff_ffff,
                options.unwrap_or_default()
            )
        }
        Kind::Gtpu => {
            write!(f, ",gtpu(flags={:#x},msgtype={},teid={key:#x})", header[0], header[1])
        }
        Kind::Gre | Kind::Ip6Gre => {
            write!(f, ",gre((flags={:#x},proto={:#x})", half(0), half(2))?;
            f.write_str(when(metadata.has(flags::CHECKSUM), ",csum=0x0"))?;
            if metadata.has(flags::KEY) {
                write!(f, ",key={key:#x}")?;
            }
            write!(f, "{})", when(half(0) & 0x1000 != 0, ",seq=0x0"))
        }
        _ if version == 1 => {
            write!(f, ",erspan(ver=1,sid={:#x},idx={index:#x})", key & ERSPAN_SESSION)
        }
        _ => {
            write!(
                f,
                ",erspan(ver=2,sid={:#x},dir={direction},hwid={hardware:#x})",
                key & ERSPAN_SESSION
            )
        }
    }
}
