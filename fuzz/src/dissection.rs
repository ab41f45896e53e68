//! Packets, each after a byte that picks its link type; or a capture file. Whatever they hold, what is
//! printed of them is safe for a terminal.

use dissect::{DataLink, PcapngWriter, Printer, Record, Style};

use crate::{Input, dissector_samples, pieces};

const LINKS: [DataLink; 6] = [
    DataLink::ETHERNET,
    DataLink::RAW,
    DataLink::IEEE802_11_RADIOTAP,
    DataLink::IEEE802_11,
    DataLink::LINUX_SLL,
    DataLink::LINUX_SLL2,
];

pub fn run(input: &[u8]) {
    let mut printers = [Style::Line, Style::Tree, Style::Json].map(Printer::new);
    let mut print = |record: Record| {
        for text in printers.iter_mut().map(|printer| printer.print(&record)) {
            assert!(text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')), "{text:?}");
        }
    };
    let link = |byte: &u8| LINKS.get(usize::from(*byte));
    if input.first().and_then(link).is_none() {
        _ = dissect::read_packets(input, DataLink::ETHERNET, print);
        return;
    }
    for (kind, frame) in pieces(input).filter_map(<[u8]>::split_first) {
        link(kind).into_iter().for_each(|&link| print(Record::new(link, frame.to_vec())));
    }
}

pub fn seeds() -> Vec<Input> {
    let samples = dissector_samples::all();
    let kind = |link| LINKS.iter().position(|it| *it == link).unwrap() as u8;
    let mut seeds =
        Vec::from_iter(samples.iter().map(|it| [&[kind(it.link)], &it.frame[..]].concat()));

    let (frame, mut pcapng) = (&samples[0].frame, PcapngWriter::new().unwrap());
    let record = Record::new(DataLink::ETHERNET, frame.clone());
    pcapng.add(&Record { port: Some("p".into()), comment: Some("c".into()), ..record }, 1).unwrap();
    let len = frame.len() as u32;
    let pcap = [0xa1b2_c3d4, 0x4_0002, 0, 0, 0xffff, 1, 7, 7, len, len].map(u32::to_le_bytes);
    seeds.extend([
        pcapng.take_bytes(),
        [pcap.as_flattened(), frame].concat(),
        dissector_samples::hex(frame).into(),
        "\t0x0000:  ffff ffff ffff 0200 0000 0001 0806 0001\n\t0x0010:  0800 0604\n".into(),
    ]);
    seeds
}
