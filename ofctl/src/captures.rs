//! Commands that read and write packets.

use std::collections::HashMap;
use std::io::{IsTerminal, Write};
use std::net::IpAddr;
use std::time::Duration;

use flow::field::ip_proto;
use flow::text::{
    KeyText, Names, pairs, parse_hex_bytes, parse_key, parse_match_term, parse_number,
};
use flow::{Key, Match, PacketType, PortNo, slot};
use openflow::first_message;
use openflow::text::hex_dump;
use packet::Layout;
use packet::layout::read16;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};

use crate::context::Context;
use crate::{Result, input, watcher};

const OPENFLOW_PORTS: [u16; 2] = [6633, 6653];

/// Gives `visit` the time and the Ethernet frame of each packet in a capture file.
fn for_each_frame(path: &str, mut visit: impl FnMut(Duration, &[u8])) -> Result {
    let (bytes, unreadable) =
        (input::read(path)?, |error| format!("{path}: read failed ({error})"));
    let mut reader = PcapReader::new(&bytes[..]).map_err(unreadable)?;
    // Linux's cooked headers end in the Ethernet type, like a longer Ethernet header.
    let surplus = match reader.header().datalink {
        DataLink::ETHERNET => 0,
        DataLink::LINUX_SLL => 2,
        other => return Err(format!("{path}: link type {other:?} is not Ethernet").into()),
    };
    while let Some(packet) = reader.next_raw_packet() {
        let packet = packet.map_err(unreadable)?;
        let (seconds, fraction) = (packet.ts_sec, packet.ts_frac);
        let frame = packet.data.into_owned();
        let unit = if reader.header().ts_resolution == pcap_file::TsResolution::MicroSecond {
            1000
        } else {
            1
        };
        let time =
            Duration::from_secs(seconds.into()) + Duration::from_nanos(unit * u64::from(fraction));
        visit(time, frame.get(surplus..).unwrap_or_default());
    }
    Ok(())
}

pub fn print_packets(_: &Context, paths: &[String]) -> Result {
    let print = |_, frame: &[u8]| {
        let mut key = Key::ZERO;
        packet::extract(frame, 0, slot::VLAN.len(), &mut key);
        key.set(slot::IN_PORT, PortNo::ANY.0);
        runtime::print(&format!("{}\n", KeyText(&key, Names::NONE)));
    };
    paths.iter().try_for_each(|path| for_each_frame(path, print))
}

pub fn print_packet(_: &Context, _: &[String]) -> Result {
    runtime::print(&(packet::describe(&input::read("-")?, PacketType::ETHERNET) + "\n"));
    Ok(())
}

/// One direction of a TCP connection.
type Endpoints = [(IpAddr, u16); 2];

struct Segment<'a> {
    endpoints: Endpoints,
    sequence: u32,
    opens: bool,
    payload: &'a [u8],
}

impl<'a> Segment<'a> {
    fn of(frame: &'a [u8]) -> Option<Self> {
        let layout = Layout::of(frame).filter(|layout| layout.protocol == ip_proto::TCP)?;
        let (addresses, tcp) = (&frame[layout.addresses()], &frame[layout.transport..layout.end]);
        let endpoint = |side: usize| {
            let address = match layout.ipv6 {
                true => IpAddr::from(*addresses[16 * side..].first_chunk::<16>()?),
                false => IpAddr::from(*addresses[4 * side..].first_chunk::<4>()?),
            };
            Some((address, read16(tcp, 2 * side)?))
        };
        let header: &[u8; 20] = tcp.first_chunk()?;
        let opens = header[13] & 2 != 0;
        Some(Self {
            endpoints: [endpoint(0)?, endpoint(1)?],
            sequence: u32::from_be_bytes(*header[4..].first_chunk()?).wrapping_add(opens.into()),
            opens,
            payload: tcp.get(4 * usize::from(header[12] >> 4)..)?,
        })
    }
}

/// The bytes of a stream that do not make a message yet.
struct Stream {
    next: u32,
    bytes: Vec<u8>,
}

impl Stream {
    /// Takes what is new in `segment`. After a gap, the next message is taken to start there.
    fn absorb(&mut self, segment: &Segment) {
        let repeated = self.next.wrapping_sub(segment.sequence).cast_signed();
        if segment.opens || repeated < 0 && !segment.payload.is_empty() {
            *self = Self { next: segment.sequence, bytes: Vec::new() };
        }
        let new = segment
            .payload
            .get(self.next.wrapping_sub(segment.sequence) as usize..)
            .unwrap_or_default();
        self.bytes.extend(new);
        self.next = self.next.wrapping_add(new.len() as u32);
    }

    fn take_message(&mut self) -> Option<Vec<u8>> {
        let len =
            first_message(&self.bytes).map_or(Some(self.bytes.len()), |it| it.map(<[u8]>::len))?;
        Some(self.bytes.drain(..len).collect())
    }
}

pub fn print_messages(context: &Context, arguments: &[String]) -> Result {
    let mut ports = arguments[1..]
        .iter()
        .map(|port| Ok(parse_number(port, "port")?))
        .collect::<Result<Vec<u16>>>()?;
    if ports.is_empty() {
        ports = OPENFLOW_PORTS.into();
    }
    let mut streams = HashMap::<Endpoints, Stream>::new();
    for_each_frame(&arguments[0], |time, frame| {
        let is_openflow = |it: &Segment| it.endpoints.iter().any(|(_, port)| ports.contains(port));
        let Some(segment) = Segment::of(frame).filter(is_openflow) else { return };
        let stream = streams
            .entry(segment.endpoints)
            .or_insert(Stream { next: segment.sequence, bytes: Vec::new() });
        stream.absorb(&segment);
        let [(source, from), (destination, to)] = segment.endpoints;
        while let Some(message) = stream.take_message() {
            let stamp = if context.options.timestamp {
                watcher::time_text(time)[11..].to_owned() + " "
            } else {
                String::new()
            };
            let text = context.offline_printer(1).message(&message);
            runtime::print(&format!("{stamp}{source}.{from} > {destination}.{to}:\n{text}\n"));
        }
    })
}

pub fn compose(context: &Context, arguments: &[String]) -> Result {
    let key = parse_key(&arguments[0], Names::NONE)
        .or_else(|error| key_of_match(&arguments[0]).ok_or(error))
        .map_err(|error| format!("{}: {error}", arguments[0]))?;
    let parse = |hex| {
        parse_hex_bytes(hex).ok_or(format!(
            "{hex}: trailing garbage in packet data (the payload is hexadecimal, such as c0ffee)"
        ))
    };
    let payload = arguments.get(1).map(|hex| parse(hex)).transpose()?;
    let frame = packet::compose_for_wire(&key, payload.as_deref())
        .ok_or("the payload does not fit in a packet")?;
    if context.options.bare {
        runtime::print(&format!("{}\n", dissect::Value::Bytes(frame)));
        return Ok(());
    }
    if !context.options.pcap {
        runtime::print(&hex_dump(&frame, false));
        return Ok(());
    }
    if std::io::stdout().is_terminal() {
        return Err("pcap is not for a terminal; redirect it to a file or a pipe".into());
    }
    let mut writer = PcapWriter::new(std::io::stdout())?;
    writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame))?;
    Ok(writer.into_writer().flush()?)
}

/// A rule's match is looser than a flow: in `udp,tp_dst=53` a name of TCP's serves for UDP.
fn key_of_match(text: &str) -> Option<Key> {
    let mut matching = Match::default();
    let is_read = pairs(text)
        .all(|(name, value)| parse_match_term(&mut matching, name, value, Names::NONE) == Ok(true));
    (is_read && !matching.normalize() && matching.tlvs.is_empty()).then_some(matching.value)
}
