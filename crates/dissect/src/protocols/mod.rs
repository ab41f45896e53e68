//! The protocols, and the numbers by which one names the next.

mod control;
mod dhcp;
mod dns;
mod eapol;
mod icmp;
mod ip;
mod link;
mod lldp;
mod transfer;
mod transport;
mod tunnels;
mod wireless;

use pcap_file::DataLink;

use crate::field::Value;
use crate::reader::{Next, Protocol, Reader};

pub(crate) static DATA: Protocol = Protocol {
    name: "data",
    title: "Data",
    summary: "{data.len}~bytes",
    parse: |r| {
        r.add("data.len", Value::Number(r.rest().len() as u64));
        r.rest_as_bytes("data.data").map(|()| Next::End)
    },
};

pub(crate) fn by_link_type(link: DataLink, frame: &[u8]) -> Next {
    Next::Layer(match link {
        DataLink::ETHERNET => &link::ETHERNET,
        DataLink::LINUX_SLL => &link::COOKED,
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => return by_ip_version(frame),
        DataLink::IEEE802_11 => &wireless::WLAN,
        DataLink::IEEE802_11_RADIOTAP => &wireless::RADIOTAP,
        _ if u32::from(link) == link::COOKED_2_TYPE => &link::COOKED_2,
        _ => return Next::Unknown("link type", u32::from(link).into()),
    })
}

/// For a packet that nothing announces.
fn by_ip_version(packet: &[u8]) -> Next {
    match packet.first().map(|byte| byte >> 4) {
        Some(4) => Next::Layer(&ip::IPV4),
        Some(6) => Next::Layer(&ip::IPV6),
        _ => Next::Payload,
    }
}

fn by_ether_type(number: u64) -> Next {
    Next::Layer(match number {
        0x0800 => &ip::IPV4,
        0x0806 | 0x8035 => &link::ARP,
        0x6558 => &link::ETHERNET,
        0x8100 => &link::VLAN,
        0x86dd => &ip::IPV6,
        0x8809 => &control::SLOW,
        0x8847 | 0x8848 => &link::MPLS,
        0x888e => &eapol::EAPOL,
        0x88a8 => &link::SERVICE_VLAN,
        0x88cc => &lldp::LLDP,
        0x88e7 => &link::BACKBONE,
        0x8902 => &control::CFM,
        0x894f => &tunnels::NSH,
        _ => return Next::Unknown("EtherType", number),
    })
}

fn by_ip_protocol(number: u64) -> Next {
    Next::Layer(match number {
        0 => &ip::HOP_BY_HOP,
        1 => &icmp::ICMP,
        2 => &icmp::IGMP,
        4 => &ip::IPV4,
        6 => &transport::TCP,
        17 => &transport::UDP,
        41 => &ip::IPV6,
        43 => &ip::ROUTING,
        44 => &ip::FRAGMENT,
        47 => &tunnels::GRE,
        50 => &ip::ESP,
        51 => &ip::AUTHENTICATION,
        58 => &icmp::ICMPV6,
        59 => return Next::Payload,
        60 => &ip::DESTINATION_OPTIONS,
        132 => &transport::SCTP,
        137 => &link::MPLS,
        _ => return Next::Unknown("IP protocol", number),
    })
}

fn by_udp_ports(r: &mut Reader, ports: [u16; 2]) -> Next {
    let by_port = |port| {
        Some(match port {
            53 => &dns::DNS,
            67 | 68 => &dhcp::DHCP,
            transfer::TFTP_PORT => &transfer::TFTP,
            2152 => &tunnels::GTPU,
            3784 | 4784 => &control::BFD,
            4789 => &tunnels::VXLAN,
            4790 => &tunnels::VXLAN_GPE,
            5353 => &dns::MULTICAST_DNS,
            6081 => &tunnels::GENEVE,
            6635 => &link::MPLS,
            _ => return None,
        })
    };
    // Either port may be a known one by chance. A server's is the lower as a rule, and tunnels and
    // BFD do not answer from theirs.
    let [source, destination] = ports;
    let servers = [Some(source).filter(|it| *it < 1024 || *it == 5353), Some(destination)];
    let server = servers.into_iter().flatten().filter(|port| by_port(*port).is_some()).min();
    if server == Some(destination) && destination == transfer::TFTP_PORT {
        transfer::note_request(r, source);
    }
    match server.and_then(by_port) {
        _ if r.is_empty() => Next::End,
        Some(protocol) => Next::Layer(protocol),
        None if transfer::is_requested(r, ports) => Next::Layer(&transfer::TFTP),
        None => Next::Payload,
    }
}

fn by_tcp_ports(r: &Reader, ports: [u16; 2]) -> Next {
    match ports {
        _ if r.is_empty() => Next::End,
        [_, 21] => Next::Layer(&transfer::FTP_REQUEST),
        [21, _] => Next::Layer(&transfer::FTP_RESPONSE),
        [53, _] | [_, 53] if dns::is_one_message(r) => Next::Layer(&dns::DNS_OVER_TCP),
        _ => Next::Payload,
    }
}
