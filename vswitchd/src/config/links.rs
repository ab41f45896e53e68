//! The settings of the protocols that watch an interface's link.

use ovsdb::Row;
use pipeline::LinkSettings;
use protocols::{Millis, bfd};

use super::Notes;
use super::reader::{Reader, parse_mac};

/// BFD counts microseconds in 32 bits.
const LONGEST_INTERVAL: Millis = u32::MAX as Millis / 1000;

pub fn read_links(interface: &Row, notes: &mut Notes) -> LinkSettings {
    let mut reader = Reader::of(interface, "bfd");
    let is_enabled = reader.flag("enable").unwrap_or(false);
    let settings = read_bfd(&mut reader);
    notes.merge(reader.finish());
    LinkSettings { bfd: is_enabled.then_some(settings) }
}

fn read_bfd(reader: &mut Reader) -> bfd::Settings {
    let default = bfd::Settings::default();
    let min_rx = reader.number("min_rx", 1..=LONGEST_INTERVAL).unwrap_or(default.min_rx);
    let decay_min_rx = reader.number("decay_min_rx", 0..=LONGEST_INTERVAL).unwrap_or(0);
    if (1..=min_rx).contains(&decay_min_rx) {
        reader.needless("decay_min_rx", "it is not longer than min_rx");
    }
    let [source_mac, destination_mac, expected_mac] =
        ["bfd_local_src_mac", "bfd_local_dst_mac", "bfd_remote_dst_mac"]
            .map(|key| reader.parse(key, "an Ethernet address", parse_mac));
    let [source_ip, destination_ip] = ["bfd_src_ip", "bfd_dst_ip"]
        .map(|key| reader.parse(key, "an IPv4 address", |text| text.parse().ok()));
    let [forwarding_if_rx, concatenated_path_down, checks_tunnel_key, oam] =
        ["forwarding_if_rx", "cpath_down", "check_tnl_key", "oam"]
            .map(|key| reader.flag(key).unwrap_or(false));
    bfd::Settings {
        min_rx,
        min_tx: reader.number("min_tx", 1..=LONGEST_INTERVAL).unwrap_or(default.min_tx),
        multiplier: reader.number("mult", 1..=u8::MAX).unwrap_or(default.multiplier),
        decay_min_rx,
        forwarding_if_rx,
        concatenated_path_down,
        source_mac,
        destination_mac,
        source_ip,
        destination_ip,
        expected_mac,
        checks_tunnel_key,
        oam,
    }
}
