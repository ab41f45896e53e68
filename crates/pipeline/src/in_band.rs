//! In-band control: hidden rules, above all others, that let the switch reach its controllers and
//! managers through its own bridge.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use flow::field::{eth_type, ip_proto};
use flow::{Match, PortNo, Slot, slot};
use megaflow::Millis;
use protocols::Mac;

use crate::rule::Counters;

const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const DHCP_SERVER: u16 = 67;
const DHCP_CLIENT: u16 = 68;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InBandSettings {
    /// Without any, there are no hidden rules.
    pub remotes: BTreeSet<SocketAddrV4>,
    /// The routers that lead to them.
    pub gateways: BTreeSet<Ipv4Addr>,
    /// That of the local port.
    pub mac: Mac,
    pub queue: Option<u32>,
}

pub struct InBand {
    pub settings: InBandSettings,
    pub rules: Vec<HiddenRule>,
    pub created: Millis,
}

/// NORMAL handles the packets that it matches.
pub struct HiddenRule {
    /// In the order in which to test them, which keeps the megaflows of other packets wide.
    pub terms: Vec<(Slot, u128)>,
    pub counters: Arc<Counters>,
}

impl HiddenRule {
    pub fn matching(&self) -> Match {
        let mut matching = Match::default();
        self.terms.iter().for_each(|&(slot, value)| matching.require(slot, value));
        matching
    }
}

impl InBandSettings {
    fn terms(&self) -> Vec<Vec<(Slot, u128)>> {
        let mac = self.mac.into_iter().fold(0, |number, byte| number << 8 | u128::from(byte));
        let arp = |operation: u8, slot, value| {
            vec![
                (slot::ETH_TYPE, eth_type::ARP.into()),
                (slot, value),
                (slot::NW_PROTO, operation.into()),
            ]
        };
        let ipv4 = (slot::ETH_TYPE, eth_type::IPV4.into());
        let mut rules = vec![
            vec![
                (slot::IN_PORT, PortNo::LOCAL.0.into()),
                ipv4,
                (slot::NW_PROTO, ip_proto::UDP.into()),
                (slot::TP_DST, DHCP_SERVER.into()),
                (slot::TP_SRC, DHCP_CLIENT.into()),
                (slot::ETH_SRC, mac),
            ],
            arp(ARP_REQUEST, slot::ETH_SRC, mac),
            arp(ARP_REPLY, slot::ETH_DST, mac),
        ];
        // The rest also serves switches that are reached through this one.
        let remotes = self.remotes.iter().map(SocketAddrV4::ip);
        for address in BTreeSet::from_iter(remotes.chain(&self.gateways)) {
            rules.push(arp(ARP_REQUEST, slot::NW_SRC, address.to_bits().into()));
            rules.push(arp(ARP_REPLY, slot::NW_DST, address.to_bits().into()));
        }
        for remote in &self.remotes {
            for (address, port) in [(slot::NW_DST, slot::TP_DST), (slot::NW_SRC, slot::TP_SRC)] {
                rules.push(vec![
                    ipv4,
                    (address, remote.ip().to_bits().into()),
                    (slot::NW_PROTO, ip_proto::TCP.into()),
                    (port, remote.port().into()),
                ]);
            }
        }
        rules
    }
}

impl InBand {
    pub fn new(settings: InBandSettings, created: Millis) -> Self {
        let rule = |terms| HiddenRule { terms, counters: Arc::default() };
        Self { rules: settings.terms().into_iter().map(rule).collect(), settings, created }
    }
}
