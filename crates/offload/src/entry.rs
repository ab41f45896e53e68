//! One flow in the kernel: how it is made from a packet's folded passes, and how it is counted.

use std::net::IpAddr;
use std::sync::Arc;

use conntrack::{ConnectionRef, Conntrack};
use flow::slot;
use megaflow::{Counts, FlowId, Millis, Port};
use netdev::hook::TUNNEL_MARK;
use packet::DropReason;
use packet::layout::{ETH_HEADER, VLAN_HEADER};

use crate::fold::{Bucket, Exit, Folded};
use crate::gate::Gate;
use crate::key::{KernelKey, KernelMatch};
use crate::masks::{Listener, MaskClaim};
use crate::ports::{Ports, SharedCounts};
use crate::records::{FlowRecord, HEADER_PADDING, flags};
use crate::refusal::Refusal;

/// Not every driver sends a redirected frame of several buffers.
const MAX_XDP_PAYLOAD: usize = 3000;
/// A flow leaves the kernel this long before its connection would expire, so that no packet which
/// should keep that alive is counted too late.
const EXPIRY_MARGIN: Millis = 1500;

/// A flow as the kernel's maps are to have it.
pub struct Lowered {
    /// The device that its frames come in on.
    pub ifindex: u32,
    pub matching: KernelMatch,
    pub listener: Option<Listener>,
    pub record: FlowRecord,
    /// Every datapath port on its way.
    pub ports: Vec<Port>,
}

/// Ties a flow to the devices of its ports, if those allow it.
pub fn lower(folded: &mut Folded, exit: &Exit, ports: &Ports) -> Result<Lowered, Refusal> {
    let Folded { in_port, matching, rewrite, tunnel_ports, .. } = folded;
    let (ifindex, is_xdp) = match &mut matching.outer {
        Some(outer) if tunnel_ports.first() == Some(in_port) => {
            outer.layer.key.set(slot::PKT_MARK, TUNNEL_MARK);
            (folded.from_host.ok_or(Refusal::HostStack)?.ifindex, false)
        }
        _ => ports.source(*in_port).map(|device| (device.ifindex, device.xdp().is_some()))?,
    };
    if is_xdp && rewrite.has(flags::ENCAPSULATES | flags::DECAPSULATES) {
        return Err(Refusal::Tunnel("on afxdp ports"));
    }
    let out_port = match *exit {
        Exit::Drop(port, _) => {
            rewrite.record.flags |= flags::DROPS;
            port
        }
        Exit::Port(port) => {
            let device = ports.target(port, is_xdp)?;
            rewrite.limit_payload(device.mtu as usize);
            if is_xdp {
                if ports.source(*in_port)?.loses_redirects_to(device) {
                    return Err(Refusal::OutPort);
                }
                // XDP allows for one tag beyond the MTU.
                let second_tag = if rewrite.tags() > 1 { VLAN_HEADER } else { 0 };
                rewrite.limit_payload(MAX_XDP_PAYLOAD.min(device.mtu as usize - second_tag));
            }
            rewrite.record.flags |= if device.is_virtual { 0 } else { flags::TO_NIC };
            rewrite.record.ifindex = device.ifindex;
            port
        }
        Exit::Host(port, path) => {
            const AF_INET: u32 = 2;
            let IpAddr::V4(next_hop) = path.next_hop else { return Err(crate::rewrite::OVER_IPV6) };
            let record = &mut rewrite.record;
            record.header[HEADER_PADDING..][..ETH_HEADER - 2].fill(0);
            record.next_hop[..2].copy_from_slice(&[AF_INET, u32::from_ne_bytes(next_hop.octets())]);
            (record.ifindex, record.flags) = (path.ifindex, record.flags | flags::TO_NEIGHBOUR);
            port
        }
    };
    let on_the_way = [&[*in_port, out_port], &tunnel_ports[..]].concat();
    if on_the_way.iter().any(|port| ports.captured.contains(port)) {
        return Err(Refusal::Capture);
    }
    let udp_port = matching.outer.as_ref().map(|outer| outer.layer.key.get(slot::TP_DST) as u16);
    let (matching, listener) = (matching.lower(ifindex)?, folded.tunnel.zip(udp_port));
    Ok(Lowered { ifindex, matching, listener, record: rewrite.record, ports: on_the_way })
}

/// A flow's packets, each of them so many bytes longer.
pub fn resized(Counts { packets, bytes }: Counts, growth: i32) -> Counts {
    Counts { packets, bytes: bytes.saturating_add_signed(i64::from(growth) * packets as i64) }
}

pub struct Entry {
    pub gate: Arc<Gate>,
    /// In the flow map.
    pub key: KernelKey,
    pub is_tunnelled: bool,
    pub ticket: u32,
    pub claim: MaskClaim,
    pub ports: Vec<Port>,
    /// The megaflows that it stands for, each with the packets' growth in that pass.
    pub passes: Vec<(FlowId, i32)>,
    pub tally: Tally,
}

/// Everything but megaflows that a flow's packets count for, or keep alive.
pub struct Tally {
    source: SharedCounts,
    /// The port that sends the packets, or whose drops they are.
    target: (Port, SharedCounts),
    drop_reason: Option<DropReason>,
    growth: i32,
    bucket: Option<Bucket>,
    connections: Vec<ConnectionRef>,
    /// What has been counted so far, and how many of those packets were lost.
    counted: (Counts, u64),
    used: Millis,
}

impl Tally {
    pub fn new(folded: Folded, exit: &Exit, ports: &Ports, now: Millis) -> Self {
        let (port, drop_reason) = match *exit {
            Exit::Port(port) | Exit::Host(port, _) => (port, None),
            Exit::Drop(port, reason) => (port, Some(reason)),
        };
        let Folded { in_port, growth, bucket, connections, .. } = folded;
        let (source, target) = (ports.counts(in_port), (port, ports.counts(port)));
        Self {
            source,
            target,
            drop_reason,
            growth,
            bucket,
            connections,
            counted: Default::default(),
            used: now,
        }
    }

    pub fn idle_for(&self, now: Millis) -> Millis {
        now.saturating_sub(self.used)
    }

    pub fn is_behind(&self, gate: &Gate) -> bool {
        gate.totals() != self.counted
    }

    /// Counts the packets that have come since the last call, and returns them.
    pub fn catch_up(&mut self, gate: &Gate, conntrack: &Conntrack, now: Millis) -> Counts {
        let ((total, all_lost), (counted, counted_lost)) = (gate.totals(), self.counted);
        let new =
            Counts { packets: total.packets - counted.packets, bytes: total.bytes - counted.bytes };
        if new.packets == 0 {
            return Counts::default();
        }
        let lost = (all_lost - counted_lost).min(new.packets);
        (self.counted, self.used) = ((total, counted_lost + lost), now);
        self.source.lock().rx += new;
        if lost > 0 {
            *self.source.lock().drops.entry(DropReason::NoBuffer).or_default() += lost;
        }
        let sent = Counts { packets: new.packets - lost, ..resized(new, self.growth) };
        match self.drop_reason {
            Some(reason) => *self.target.1.lock().drops.entry(reason).or_default() += new.packets,
            None => self.target.1.lock().tx += sent,
        }
        self.bucket.iter().for_each(|it| it.balancer.add_bytes(it.number, sent.bytes));
        self.connections.iter().for_each(|connection| conntrack.renew(connection, now));
        new
    }

    /// Whether the flow has been idle for too long, its connection is about to expire, or its bond has
    /// moved its bucket.
    pub fn is_over(&self, conntrack: &Conntrack, max_idle: Millis, now: Millis) -> bool {
        let is_ending = |connection| conntrack.time_left(connection, now) < EXPIRY_MARGIN;
        self.idle_for(now) > max_idle
            || self.connections.iter().any(is_ending)
            || self
                .bucket
                .as_ref()
                .is_some_and(|it| it.balancer.port(it.number) != Some(self.target.0))
    }
}
