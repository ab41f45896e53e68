//! `dissect`: prints packets from capture files and from hexadecimal.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use dissect::{DataLink, Printer, Record, Style, read_packets};
use flow::text::{parse_hex_bytes, parse_hex_dump};

use crate::context::Context;
use crate::options::{Format, Link};
use crate::{Result, input};

pub fn print(context: &Context, sources: &[String]) -> Result {
    let mut printer = Printer::new(match (context.options.format, context.options.tree) {
        (Format::Json, true) => return Err("--tree does not go with --format json".into()),
        (Format::Json, false) => Style::Json,
        (Format::Text, true) => Style::Tree,
        (Format::Text, false) => Style::Line,
    });
    let link = match context.options.link {
        Link::Ethernet => DataLink::ETHERNET,
        Link::Ip => DataLink::RAW,
        Link::Radiotap => DataLink::IEEE802_11_RADIOTAP,
        Link::Wlan => DataLink::IEEE802_11,
    };
    if let Some(frame) = scattered_packet(sources) {
        runtime::print(&printer.print(&Record::new(link, frame)));
        return Ok(());
    }
    for source in sources.iter().map(String::as_str).chain(sources.is_empty().then_some("-")) {
        let print = |record| runtime::print(&printer.print(&record));
        let is_hex = source.bytes().all(|it| it.is_ascii_hexdigit() || b" \n:.-".contains(&it));
        let outcome = match source {
            "-" => read(std::io::stdin(), link, print),
            _ if is_hex && !Path::new(source).exists() => {
                read_packets(source.as_bytes(), link, print)
            }
            _ => File::open(source)
                .map_err(|error| format!("open failed ({})", transport::describe(&error)))
                .and_then(|file| read(file, link, print)),
        };
        outcome.map_err(|error| format!("{source}: {error}"))?;
    }
    Ok(())
}

/// One packet that the shell has split: into words of one or two bytes, or those of a dump.
fn scattered_packet(words: &[String]) -> Option<Vec<u8>> {
    if words.len() < 2 || words.iter().any(|word| Path::new(word).exists()) {
        return None;
    }
    let (text, are_short) = (words.join(" "), words.iter().all(|word| matches!(word.len(), 2 | 4)));
    if are_short { parse_hex_bytes(&text) } else { parse_hex_dump(&text) }
}

/// Text that starts with a byte-order mark is decoded first. All else is read as it arrives.
fn read(
    source: impl Read,
    link: DataLink,
    visit: impl FnMut(Record),
) -> std::result::Result<(), String> {
    let explain = |error| transport::describe(&error);
    let mut source = BufReader::new(source);
    if encoding_rs::Encoding::for_bom(source.fill_buf().map_err(explain)?).is_none() {
        return read_packets(source, link, visit);
    }
    let mut bytes = Vec::new();
    source.read_to_end(&mut bytes).map_err(explain)?;
    read_packets(input::plain_text(&bytes)?.as_bytes(), link, visit)
}
