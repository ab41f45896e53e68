//! Which outer packets may be subject to the host's IPsec policies, routing rules and firewall.
//!
//! The switch applies none of these itself. It only finds out whether one may concern a tunnel, and
//! then leaves that tunnel to the host's stack. So a doubtful case counts as a match.

use std::net::IpAddr;

use ahash::AHashMap;

use crate::kind::{GRE, SRV6};
use crate::routes::Prefix;

/// The outer packets of a megaflow. What is None is unknown, or differs from packet to packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OuterFlow {
    pub local: Option<IpAddr>,
    pub remote: IpAddr,
    pub protocol: u8,
    /// The source and the destination port. For GRE, the upper and the lower half of the key.
    pub ports: [Option<u16>; 2],
    pub mark: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Masked {
    pub value: u32,
    pub mask: u32,
}

impl Masked {
    fn admits(self, number: Option<u32>) -> bool {
        number.is_none_or(|number| (number ^ self.value) & self.mask == 0)
    }
}

/// The packets that an IPsec policy transforms or blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector {
    pub local: Prefix,
    pub remote: Prefix,
    /// Zero for any.
    pub protocol: u8,
    /// As in [`OuterFlow::ports`].
    pub ports: [Masked; 2],
    pub mark: Masked,
}

impl Selector {
    fn may_match(&self, flow: &OuterFlow) -> bool {
        use packet::layout::protocol::{IPV4, IPV6};
        // In a packet that arrives, Linux looks past the routing header.
        let is_payload = flow.protocol == SRV6 && matches!(self.protocol, IPV4 | IPV6);
        let mut ports = self.ports.iter().zip(flow.ports);
        self.remote.contains(flow.remote)
            && flow.local.is_none_or(|local| self.local.contains(local))
            && (self.protocol == 0 || self.protocol == flow.protocol || is_payload)
            && ports.all(|(selected, port)| selected.admits(port.map(u32::from)))
            && self.mark.admits(flow.mark)
    }
}

/// The selectors of one direction. A mesh has some for each peer, so those are indexed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selectors {
    by_peer: AHashMap<IpAddr, Vec<Selector>>,
    others: Vec<Selector>,
}

impl Selectors {
    pub fn insert(&mut self, selector: Selector) {
        match selector.remote == Prefix::host(selector.remote.address) {
            true => self.by_peer.entry(selector.remote.address).or_default().push(selector),
            false => self.others.push(selector),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_peer.is_empty() && self.others.is_empty()
    }

    pub fn may_match(&self, flow: &OuterFlow) -> bool {
        let own = self.by_peer.get(&flow.remote).into_iter().flatten();
        own.chain(&self.others).any(|selector| selector.may_match(flow))
    }

    /// Whether only the key makes a policy match these GRE packets. Linux does not look at the key
    /// of a packet from a raw socket, and would send them in the clear.
    pub fn match_only_by_gre_key(&self, flow: &OuterFlow) -> bool {
        flow.protocol == GRE
            && self.may_match(flow)
            && !self.may_match(&OuterFlow { ports: [Some(0); 2], ..*flow })
    }
}

/// The IPsec policies that do more than let packets pass.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IpsecPolicies {
    pub inbound: Selectors,
    pub outbound: Selectors,
}

/// What a routing rule looks at beyond addresses, mark and DSCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RoutingRule {
    pub ipv6: bool,
    pub protocol: Option<u8>,
    /// The source port or the flow label, which are hashes of the inner packet.
    pub reads_flow_hash: bool,
    pub reads_destination_port: bool,
}

impl RoutingRule {
    /// Linux answers no route query for GRE or SRv6, so one for this protocol stands in.
    pub fn stand_in_for_gre(ipv6: bool) -> u8 {
        use packet::layout::protocol::{ICMP, ICMPV6};
        if ipv6 { ICMPV6 } else { ICMP }
    }

    /// Whether the rule may route these packets otherwise than a route query says.
    pub fn defeats_query(&self, flow: &OuterFlow) -> bool {
        let has_stand_in = matches!(flow.protocol, GRE | SRV6);
        self.ipv6 == flow.remote.is_ipv6()
            && match self.protocol {
                Some(protocol) if has_stand_in => {
                    protocol == flow.protocol || protocol == Self::stand_in_for_gre(self.ipv6)
                }
                Some(protocol) => protocol == flow.protocol && self.reads_flow_hash,
                None => self.reads_flow_hash || has_stand_in && self.reads_destination_port,
            }
    }
}
