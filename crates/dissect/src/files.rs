//! Packets from pcap, pcapng and hexadecimal text, and to pcapng.

use std::collections::HashMap;
use std::io::{BufReader, Read};
use std::time::Duration;

use flow::Narrow;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::{Block, PcapNgReader, PcapNgWriter};
use pcap_file::{DataLink, PcapError, TsResolution};

use crate::text::read_text;

const MAX_INTERFACES: usize = 1 << 17;
/// The direction, in the flags of a pcapng packet.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// A packet, and what its capture knows of it.
pub struct Record {
    pub link: DataLink,
    pub frame: Vec<u8>,
    /// Its length before the capture cut it.
    pub len: usize,
    /// Since 1970.
    pub time: Option<Duration>,
    pub port: Option<String>,
    pub is_outbound: Option<bool>,
    pub comment: Option<String>,
}

impl Record {
    pub fn new(link: DataLink, frame: Vec<u8>) -> Self {
        let len = frame.len();
        Self { link, frame, len, time: None, port: None, is_outbound: None, comment: None }
    }
}

/// Shows `visit` each packet as soon as it has been read. Packets in text are of the type `link`.
pub fn read_packets(
    mut input: impl Read,
    link: DataLink,
    mut visit: impl FnMut(Record),
) -> Result<(), String> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic).map_err(|error| error.to_string())?;
    let input = magic.chain(input);
    match magic[..] {
        [0x0a, 0x0d, 0x0d, 0x0a] => read_pcapng(input, visit).map_err(explain),
        [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => read_pcap(input, visit).map_err(explain),
        [0x1f, 0x8b, ..] => Err("this is compressed; pipe it through zcat".to_owned()),
        _ => read_text(BufReader::new(input), |frame| visit(Record::new(link, frame))),
    }
}

fn explain(error: PcapError) -> String {
    match error {
        PcapError::IoError(error) if error.kind() != std::io::ErrorKind::UnexpectedEof => {
            error.to_string()
        }
        PcapError::IoError(_) => "the capture ends in the middle of a record".to_owned(),
        other => format!("the capture is damaged ({other})"),
    }
}

fn read_pcap(input: impl Read, mut visit: impl FnMut(Record)) -> Result<(), PcapError> {
    let mut reader = PcapReader::new(input)?;
    let header = reader.header();
    let unit = if header.ts_resolution == TsResolution::MicroSecond { 1000 } else { 1 };
    while let Some(packet) = reader.next_raw_packet().transpose()? {
        let fraction = Duration::from_nanos(unit * u64::from(packet.ts_frac));
        visit(Record {
            len: packet.orig_len as usize,
            time: Some(Duration::from_secs(packet.ts_sec.into()) + fraction),
            ..Record::new(header.datalink, packet.data.into_owned())
        });
    }
    Ok(())
}

struct Interface {
    link: DataLink,
    name: Option<String>,
    ticks_per_second: u128,
}

impl Interface {
    fn new(block: InterfaceDescriptionBlock) -> Self {
        let mut interface = Self { link: block.linktype, name: None, ticks_per_second: 1_000_000 };
        for option in block.options {
            match option {
                InterfaceDescriptionOption::IfName(name) => interface.name = Some(name.into()),
                InterfaceDescriptionOption::IfTsResol(power) => {
                    let base: u128 = if power < 0x80 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow(u32::from(power & 0x7f));
                }
                _ => {}
            }
        }
        interface
    }

    fn record(&self, frame: &[u8], len: u32, ticks: Option<u128>) -> Record {
        let time = |ticks: u128| {
            let (seconds, rest) = (ticks / self.ticks_per_second, ticks % self.ticks_per_second);
            Duration::new(
                seconds.saturate::<u64>(),
                (rest * 1_000_000_000 / self.ticks_per_second).narrow::<u32>(),
            )
        };
        let (len, time, port) = (len as usize, ticks.map(time), self.name.clone());
        Record { len, time, port, ..Record::new(self.link, frame[..len.min(frame.len())].into()) }
    }
}

fn read_pcapng(input: impl Read, mut visit: impl FnMut(Record)) -> Result<(), PcapError> {
    let (mut reader, mut interfaces) = (PcapNgReader::new(input)?, Vec::<Interface>::new());
    while let Some(block) = reader.next_block().transpose()? {
        let on = |id: u32| interfaces.get(id as usize).ok_or(PcapError::InvalidInterfaceId(id));
        match block {
            Block::SectionHeader(_) => interfaces.clear(),
            Block::InterfaceDescription(_) if interfaces.len() == MAX_INTERFACES => {
                return Err(PcapError::InvalidField("too many interfaces"));
            }
            Block::InterfaceDescription(block) => interfaces.push(Interface::new(block)),
            Block::SimplePacket(it) => visit(on(0)?.record(&it.data, it.original_len, None)),
            Block::Packet(it) => {
                visit(on(it.interface_id.into())?.record(&it.data, it.original_len, None))
            }
            Block::EnhancedPacket(it) => {
                // The library takes ticks for nanoseconds.
                let ticks = Some(it.timestamp.as_nanos());
                let mut record = on(it.interface_id)?.record(&it.data, it.original_len, ticks);
                for option in it.options {
                    match option {
                        EnhancedPacketOption::Comment(text) => record.comment = Some(text.into()),
                        EnhancedPacketOption::Flags(flags) if flags & (INBOUND | OUTBOUND) != 0 => {
                            record.is_outbound = Some(flags & OUTBOUND != 0);
                        }
                        _ => {}
                    }
                }
                visit(record);
            }
            _ => {}
        }
    }
    Ok(())
}

/// Turns packets into pcapng, with an interface for each port.
pub struct PcapngWriter {
    writer: PcapNgWriter<Vec<u8>>,
    interfaces: HashMap<Option<String>, u32>,
}

impl PcapngWriter {
    pub fn new() -> Result<Self, PcapError> {
        Ok(Self { writer: PcapNgWriter::new(Vec::new())?, interfaces: HashMap::new() })
    }

    /// Some readers refuse a file without an interface, so it is best to announce one at once.
    pub fn announce(&mut self, link: DataLink, port: &Option<String>) -> Result<u32, PcapError> {
        if let Some(id) = self.interfaces.get(port) {
            return Ok(*id);
        }
        let mut block = InterfaceDescriptionBlock::new(link, 0);
        block.options.push(InterfaceDescriptionOption::IfTsResol(9));
        block.options.extend(port.clone().map(|it| InterfaceDescriptionOption::IfName(it.into())));
        self.writer.write_pcapng_block(block)?;
        let id = self.interfaces.len().narrow::<u32>();
        self.interfaces.insert(port.clone(), id);
        Ok(id)
    }

    /// `lost` packets are missing before this one.
    pub fn add(&mut self, record: &Record, lost: u64) -> Result<(), PcapError> {
        let way = |is_outbound| if is_outbound { OUTBOUND } else { INBOUND };
        let options = [
            record.comment.as_deref().map(|text| EnhancedPacketOption::Comment(text.into())),
            record.is_outbound.map(way).map(EnhancedPacketOption::Flags),
            (lost > 0).then_some(EnhancedPacketOption::DropCount(lost)),
        ];
        let block = EnhancedPacketBlock {
            interface_id: self.announce(record.link, &record.port)?,
            timestamp: record.time.unwrap_or_default(),
            original_len: record.len.saturate::<u32>(),
            data: record.frame[..].into(),
            options: options.into_iter().flatten().collect(),
        };
        self.writer.write_pcapng_block(block).map(drop)
    }

    /// What the file has grown by since the last call.
    pub fn take_bytes(&mut self) -> Vec<u8> {
        std::mem::take(self.writer.get_mut())
    }
}
