//! `dissect`: prints packets from capture files and from hexadecimal.

use std::fs::File;
use std::path::Path;

use clap::ValueEnum;
use dissect::{DataLink, Printer, Style, read_packets};

use crate::options::Format;
use crate::{Context, Result};

/// What a packet in hexadecimal starts with.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Link {
    Ethernet,
    Ip,
    Radiotap,
    Wlan,
}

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
    for source in sources.iter().map(String::as_str).chain(sources.is_empty().then_some("-")) {
        let print = |record| runtime::print(&printer.print(&record));
        let is_hex = source.bytes().all(|it| it.is_ascii_hexdigit() || b" \n:.-".contains(&it));
        let outcome = match source {
            "-" => read_packets(std::io::stdin(), link, print),
            _ if is_hex && !Path::new(source).exists() => {
                read_packets(source.as_bytes(), link, print)
            }
            _ => File::open(source)
                .map_err(|error| format!("open failed ({})", transport::describe(&error)))
                .and_then(|file| read_packets(file, link, print)),
        };
        outcome.map_err(|error| format!("{source}: {error}"))?;
    }
    Ok(())
}
