//! Why packets are dropped.

use std::fmt;

use smallvec::SmallVec;

macro_rules! drop_reasons {
    ($($variant:ident, $name:literal, $description:literal;)*) => {
        /// Every reason for which the switch drops a packet. `reason as usize` indexes [`Self::ALL`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum DropReason {
            $(#[doc = $description] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
            pub const COUNT: usize = Self::ALL.len();

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub const fn description(self) -> &'static str {
                match self { $(Self::$variant => $description,)* }
            }
        }
    };
}

drop_reasons! {
    Runt, "runt", "the frame is shorter than an Ethernet header";
    TooLong, "too_long", "the frame is longer than the port or a buffer can take";
    NoBuffer, "no_buffer", "all packet buffers are in use";
    RxQueueFull, "rx_queue_full", "frames arrived faster than the switch read them";
    TxQueueFull, "tx_queue_full", "the device takes frames more slowly than the switch sends them";
    LinkDown, "link_down", "the device is down or gone";
    BadOffload, "bad_offload", "the checksum or segmentation request does not fit the frame";
    DeviceError, "device_error", "the device reported an error";
    Policer, "policer", "the packet exceeds the port's policing rate";
    ShaperFull, "shaper_full", "packets reach a shaped queue faster than its rate lets them leave";
    Rule, "rule", "the matching rule sends the packet nowhere";
    TableMiss, "table_miss", "no rule matches the packet";
    IngressPort, "ingress_port", "the only way out is the port that the packet came in on";
    NoSuchPort, "no_such_port", "the port does not exist";
    PortConfig, "port_config", "the port is set not to receive or not to forward";
    FlowRestore, "flow_restore", "the switch waits for its rules to be restored";
    Fragment, "fragment", "the bridge is set to drop IP fragments";
    PacketType, "packet_type", "the port or the action does not suit the packet's type";
    TtlExpired, "ttl_expired", "the IP or MPLS time to live ran out";
    NoLiveBucket, "no_live_bucket", "the group has no live bucket";
    Meter, "meter", "the packet exceeds a meter's rate";
    Vlan, "vlan", "the port does not carry the packet's VLAN";
    ReservedAddress, "reserved_address", "bridges do not forward to this multicast address";
    MirrorPort, "mirror_port", "the packet came in on a port that is kept for a mirror's output";
    NoOtherPort, "no_other_port", "there is no other port to flood to";
    BondDown, "bond_down", "the bond has no member that it may use";
    BondIntake, "bond_intake", "the bond does not take such a packet from this member";
    NoListener, "no_listener", "no other port has a listener or a router for the multicast group";
    TooDeep, "too_deep", "tables, groups, recirculations or the stack go too deep";
    TooManySteps, "too_many_steps", "the packet needs too many lookups or actions";
    ControllerBusy, "controller_busy", "packets go to controllers faster than they can be passed on";
    CtTableFull, "ct_table_full", "the table of connections is full";
    CtZoneLimit, "ct_zone_limit", "the zone has as many connections as it may";
    CtClash, "ct_clash", "the replies of the new connection would belong to another one";
    CtHelper, "ct_helper", "the helper cannot prepare for the connection that the packet announces";
    NatExhausted, "nat_exhausted", "no address and port of the NAT range is free";
    BadFragment, "bad_fragment", "the fragment's offset and length fit no datagram";
    FragmentOverlap, "fragment_overlap", "fragments of the datagram overlap";
    FragmentLimit, "fragment_limit", "too many fragments wait for the rest of their datagrams";
    FragmentTimeout, "fragment_timeout", "the rest of the datagram did not arrive in time";
    BadTunnel, "bad_tunnel", "the tunnel's headers are cut short or malformed";
    TunnelChecksum, "tunnel_checksum", "the tunnel's UDP or GRE checksum is wrong";
    CriticalOption, "critical_option", "a critical Geneve option is not in the bridge's TLV table";
    NoTunnelPort, "no_tunnel_port", "no tunnel port has the packet's addresses and key";
    TunnelEcn, "tunnel_ecn", "the outer header shows congestion, and the inner one cannot";
    TunnelPayload, "tunnel_payload", "the tunnel cannot carry such a packet";
    NoRoute, "no_route", "there is no route to the tunnel's far end";
    NoNeighbour, "no_neighbour", "the next hop to the tunnel's far end has not answered";
    SpanningTree, "spanning_tree", "the spanning tree has closed the port";
    BadControlFrame, "bad_control_frame", "the frame is for a link protocol, and is malformed";
    ControlFlood, "control_flood", "frames come faster than a link protocol can take them";
    NoController, "no_controller", "the packet is for a controller, and none wants it";
    HostPolicy, "host_policy", "the host's IPsec policy or firewall forbids the tunnel's packet";
    AloneInVlan, "alone_in_vlan", "no other port carries the packet's VLAN; check tags and trunks";
    NoPatchPeer, "no_patch_peer", "the packet is for a patch port that has no peer";
}

impl fmt::Display for DropReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.description())
    }
}

impl std::error::Error for DropReason {}

/// The packets that one operation dropped, by reason.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Drops {
    counts: SmallVec<[(DropReason, u32); 2]>,
    keeps_frames: bool,
    /// Boxed, since every batch returns one of these and hardly any has frames.
    kept: Option<Box<Kept>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Kept(Vec<(DropReason, Vec<u8>)>);

impl Drops {
    pub fn add(&mut self, reason: DropReason, count: u32) {
        match self.counts.iter_mut().find(|(known, _)| *known == reason) {
            Some((_, total)) => *total = total.saturating_add(count),
            None if count > 0 => self.counts.push((reason, count)),
            None => {}
        }
    }

    /// From now on [`Self::keep`] has an effect.
    #[inline]
    pub fn keep_frames(&mut self) {
        self.keeps_frames = true;
    }

    /// Copies a frame that is counted separately, if frames are kept.
    #[inline]
    pub fn keep(&mut self, reason: DropReason, frame: &[u8]) {
        if self.keeps_frames {
            self.kept.get_or_insert_default().0.push((reason, frame.to_vec()));
        }
    }

    #[inline]
    pub fn frames(&self) -> &[(DropReason, Vec<u8>)] {
        self.kept.as_ref().map_or(&[], |kept| &kept.0)
    }

    /// Adds what an earlier step of the same operation dropped.
    #[inline]
    pub fn follow(&mut self, earlier: Self) {
        if !earlier.is_empty() {
            let later = std::mem::replace(self, earlier);
            self.extend(later.iter());
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (DropReason, u32)> {
        self.counts.iter().copied()
    }
}

impl Extend<(DropReason, u32)> for Drops {
    fn extend<I: IntoIterator<Item = (DropReason, u32)>>(&mut self, drops: I) {
        drops.into_iter().for_each(|(reason, count)| self.add(reason, count));
    }
}
