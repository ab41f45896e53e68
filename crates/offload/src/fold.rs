//! Takes one packet through all its passes without forwarding it, and folds them into one flow.
//!
//! Each step here predicts what the datapath's action loop would do, on a copy of the packet, and
//! narrows the match until that holds for every packet that the flow takes.

use std::sync::Arc;

use conntrack::{ConnectionRef, Conntrack, Shortcut, Tracked};
use flow::{Block, Key, slot};
use megaflow::{
    Action, Balancer, HostPath, Millis, Port, Track, Translate, Translation, flow_hash,
    frame_bucket,
};
use packet::layers::{IPV4_LEN, Link};
use packet::layout::{ETH_HEADER, eth_type, protocol};
use packet::rewrite::{Edit, Masked, places};
use packet::{DropReason, Packet};
use tunnel::{Encapsulation, Numbering, Protocol, flags as tunnel_flags};

use crate::key::TUNNEL_HEADER;
use crate::matching::{Layer, Matching};
use crate::offers::Offer;
use crate::records::flags;
use crate::refusal::Refusal;
use crate::rewrite::{self, Rewrite};

/// As many as the datapath allows a packet.
const MAX_PASSES: usize = 17;
const TCP_ACK: u128 = 0x10;
/// FIN, SYN, RST and ACK.
const TCP_CONTROL: u128 = 0x17;

/// One megaflow of a packet's way.
pub struct Pass<X> {
    pub key: Key,
    pub translation: Translation,
    pub xlate_cache: X,
    /// By how much the packet is longer in this pass than it came.
    pub growth: i32,
}

/// How a packet leaves.
pub enum Exit {
    Port(Port),
    /// With the port whose drop it is.
    Drop(Port, DropReason),
    /// Into a tunnel of the host's stack, which shares this datapath port.
    Host(Port, HostPath),
}

/// The bond's bucket that chose the port.
pub struct Bucket {
    pub balancer: Arc<Balancer>,
    pub number: u8,
}

/// What all of a packet's passes come to.
pub struct Folded {
    pub in_port: Port,
    pub matching: Matching,
    pub rewrite: Rewrite,
    pub connections: Vec<ConnectionRef>,
    pub bucket: Option<Bucket>,
    /// The datapath ports of the tunnels on its way.
    pub tunnel_ports: Vec<Port>,
    /// The kind of tunnel that it comes out of.
    pub tunnel: Option<Protocol>,
    /// The way on which the host's stack gets that tunnel's packets, if it does.
    pub from_host: Option<HostPath>,
    /// By how much the packet is longer now than it came.
    pub growth: i32,
}

enum Next {
    Pass(Box<Key>),
    Exit(Exit),
}

pub struct Folder<'a> {
    pub conntrack: &'a Conntrack,
    pub shortcut: &'a Arc<dyn Shortcut>,
    pub vlan_limit: usize,
    pub now: Millis,
}

/// A packet on its way.
struct Walk<'a> {
    folder: &'a Folder<'a>,
    folded: Folded,
    packet: Packet,
    /// Where the present pass takes the packet to have come in.
    port: Port,
    mark: u32,
    /// The tracker's answer and the zone, if the present pass has those.
    tracked: Option<(Tracked, u16)>,
    /// After `check_pkt_larger`, the key that a longer packet would have.
    longer: Option<Box<Key>>,
}

impl Folder<'_> {
    /// Adds each pass to `passes`.
    pub fn fold<T: Translate>(
        &self,
        offer: &Offer,
        translator: &mut T,
        passes: &mut Vec<Pass<T::XlateCache>>,
    ) -> Result<(Folded, Exit), Refusal> {
        let packet = offer.packet().ok_or(Refusal::Packet)?;
        let (layer, len) = (Layer::of(packet.data(), offer.mark)?, packet.len());
        let folded = Folded {
            in_port: offer.port,
            rewrite: Rewrite::new(layer.tags()),
            matching: Matching { layer, outer: None },
            connections: Vec::new(),
            bucket: None,
            tunnel_ports: Vec::new(),
            tunnel: None,
            from_host: None,
            growth: 0,
        };
        let mut walk = Walk {
            folder: self,
            folded,
            packet,
            port: offer.port,
            mark: offer.mark,
            tracked: None,
            longer: None,
        };
        let mut key = walk.next_key(0)?;
        while passes.len() < MAX_PASSES {
            let (mut translation, growth) = (Translation::default(), walk.folded.growth);
            let xlate_cache = translator.predict(&key, self.now, &mut translation);
            if translation.once {
                return Err(Refusal::Learns);
            }
            walk.folded.matching.add(&translation.mask);
            walk.folded.from_host = walk.folded.from_host.or(translation.from_host);
            let next = walk.run(&translation.actions, &translation)?;
            let (record, epoch) = (&mut walk.folded.rewrite.record, translation.policy_epoch);
            (record.policy_count, record.policy_mask) = (epoch.count, epoch.mask);
            // It would see the frames that the stamp device sends.
            if record.flags & flags::OUTER_CHECKSUM != 0 && !epoch.rules_out_firewall() {
                return Err(Refusal::Tunnel("with checksums on a host that has a firewall"));
            }
            walk.folded.growth = walk.packet.len() as i32 - len as i32;
            // Longer packets stay with the threads, where the shorter ones would overtake them.
            if let Some(longer) = walk.longer.take() {
                let mut other_way = Translation::default();
                translator.predict(&longer, self.now, &mut other_way);
                if may_forward(&other_way.actions) {
                    return Err(Refusal::Action("check_pkt_larger whose longer packets go on too"));
                }
            }
            passes.push(Pass { key: *key, translation, xlate_cache, growth });
            match next {
                Next::Pass(next) => key = next,
                Next::Exit(exit) => return Ok((walk.folded, exit)),
            }
        }
        Err(Refusal::TooManyPasses)
    }
}

impl Walk<'_> {
    fn run(&mut self, actions: &[Action], translation: &Translation) -> Result<Next, Refusal> {
        let Some((last, earlier)) = actions.split_last() else { return Err(Refusal::Packet) };
        for action in earlier {
            match action {
                Action::Edit(edit) => self.edit(edit)?,
                Action::SetMark(mark) => self.set_mark(*mark),
                Action::Track(track) if track.resume.is_none() => _ = self.track(track)?,
                Action::Encapsulate(tunnel) => {
                    self.encapsulate(&tunnel.headers)?;
                    self.folded.tunnel_ports.extend(tunnel.ports);
                }
                other => return Err(refusal_of(other)),
            }
        }
        let exit = match last {
            Action::Clone(actions) => return self.run(actions, translation),
            &(Action::Output(port) | Action::Enqueue { port, .. }) => Exit::Port(port),
            &Action::Balance { balancer, len: None, .. } => {
                self.balance(&translation.objects.balancers[balancer])?
            }
            &Action::Drop(reason) => Exit::Drop(self.port, reason),
            Action::KernelTunnel(tunnel) => {
                self.encapsulate(&tunnel.headers)?;
                self.set_mark(tunnel.mark);
                Exit::Host(tunnel.port, translation.to_host.ok_or(Refusal::HostStack)?)
            }
            other => return self.recirculate(other).map(Next::Pass),
        };
        Ok(Next::Exit(exit))
    }

    /// The key of the pass that `action` leads to.
    fn recirculate(&mut self, action: &Action) -> Result<Box<Key>, Refusal> {
        match *action {
            Action::Track(ref track) => {
                self.tracked = Some((self.track(track)?, track.request.zone));
                self.next_key(track.resume.ok_or(Refusal::Connection)?)
            }
            Action::Recirculate { id, hash } => {
                let mut key = self.next_key(id)?;
                if hash {
                    self.folded.matching.layer.read_hashed();
                    key.set(slot::DP_HASH, flow_hash(&key));
                    key.use_block(Block::Headers);
                }
                Ok(key)
            }
            // The flow is that of the packets which are not longer, whichever this one is.
            Action::CheckLength { len, longer, other } => {
                let link = Link::parse(self.packet.data(), usize::MAX).ok_or(Refusal::Packet)?;
                let room = usize::from(len).checked_sub(link.end).ok_or(Refusal::Packet)?;
                self.folded.rewrite.limit_payload(room);
                self.longer = Some(self.next_key(longer)?);
                self.next_key(other)
            }
            Action::Decapsulate { port, protocol } => self.decapsulate(port, protocol),
            ref other => Err(refusal_of(other)),
        }
    }

    fn next_key(&mut self, recirc_id: u32) -> Result<Box<Key>, Refusal> {
        let Folded { rewrite, matching, .. } = &mut self.folded;
        if rewrite.has(flags::ENCAPSULATES) {
            return Err(Refusal::Tunnel("whose outer packets take another pass"));
        }
        // The next pass finds the tags in other slots than they came in.
        if rewrite.has_changed_tags() {
            slot::VLAN.into_iter().for_each(|tag| _ = matching.layer.read(tag));
        }
        let mut key = Box::new(Key::ZERO);
        packet::extract(self.packet.data(), self.port, self.folder.vlan_limit, &mut key);
        key.set(slot::RECIRC_ID, recirc_id);
        key.set(slot::PKT_MARK, self.mark);
        key.note_block(Block::Headers);
        self.tracked.iter().for_each(|(tracked, zone)| tracked.write_fields(*zone, &mut key));
        Ok(key)
    }

    fn edit(&mut self, edit: &Edit) -> Result<(), Refusal> {
        self.folded.rewrite.edit(edit, &mut self.folded.matching.layer)?;
        edit.apply(&mut self.packet).or(Err(Refusal::Packet))
    }

    fn set_mark(&mut self, mark: u32) {
        self.folded.rewrite.record.mark.then(&mark.to_ne_bytes(), &[0xff; 4]);
    }

    /// Narrows the flow to the plain packets of this one's connection, and takes on its translation.
    fn track(&mut self, track: &Track) -> Result<Tracked, Refusal> {
        let (Folder { conntrack, shortcut, now, .. }, layer) =
            (self.folder, &mut self.folded.matching.layer);
        let proto = layer.key.get(slot::NW_PROTO) as u8;
        let is_plain = proto == protocol::UDP
            || proto == protocol::TCP && layer.key.get(slot::TCP_FLAGS) & TCP_CONTROL == TCP_ACK;
        if !is_plain || self.folded.rewrite.has(flags::ENCAPSULATES) {
            return Err(Refusal::Connection);
        }
        layer.read_connection();
        layer.mask.set_masked(slot::TCP_FLAGS, u128::MAX, TCP_CONTROL);

        let before = self.headers();
        let answer = conntrack.open_shortcut(&mut self.packet, &track.request, *now, shortcut);
        let (tracked, connection) = answer.ok_or(Refusal::Connection)?;
        let after = self.headers();
        let Folded { rewrite, matching, connections, .. } = &mut self.folded;
        let addresses = match matching.layer.eth_type() {
            eth_type::IPV4 => changes(places::IPV4, &before, &after).map(Edit::Ipv4),
            _ => changes(places::IPV6, &before, &after).map(Edit::Ipv6),
        };
        let ports = changes(places::transport(proto), &before, &after)
            .map(|start| Edit::Transport { proto, start });
        addresses
            .iter()
            .chain(&ports)
            .try_for_each(|edit| rewrite.edit(edit, &mut matching.layer))?;
        rewrite.record.flags |= flags::TRACKED;
        connections.push(connection);
        Ok(tracked)
    }

    fn headers(&self) -> Key {
        let mut key = Key::ZERO;
        packet::extract(self.packet.data(), 0, slot::VLAN.len(), &mut key);
        key
    }

    fn balance(&mut self, balancer: &Arc<Balancer>) -> Result<Exit, Refusal> {
        self.folded.matching.layer.read_hashed();
        let number = frame_bucket(self.packet.data(), balancer.basis());
        self.folded.bucket = Some(Bucket { balancer: Arc::clone(balancer), number });
        balancer.port(number).map(Exit::Port).ok_or(Refusal::PortDown)
    }

    fn encapsulate(&mut self, headers: &Encapsulation) -> Result<(), Refusal> {
        self.folded.rewrite.encapsulate(headers, &mut self.folded.matching.layer)?;
        headers
            .apply(&mut self.packet, &Numbering::default(), self.folder.now)
            .or(Err(Refusal::Packet))
    }

    fn decapsulate(&mut self, port: Port, protocol: Protocol) -> Result<Box<Key>, Refusal> {
        const GRE_WITH_KEY: u8 = 0x20;
        let outer = self.packet.data().to_vec();
        let link = Link::parse(&outer, usize::MAX).ok_or(Refusal::Packet)?;
        let start = link.end + IPV4_LEN + if protocol == Protocol::Gre { 0 } else { 8 };
        match protocol {
            _ if link.eth_type != Some(eth_type::IPV4) => return Err(rewrite::OVER_IPV6),
            _ if outer.get(link.end) != Some(&0x45) => return Err(Refusal::Packet),
            Protocol::Gre if outer.get(start).is_none_or(|bits| bits & !GRE_WITH_KEY != 0) => {
                return Err(rewrite::GRE_EXTRAS);
            }
            Protocol::Vxlan | Protocol::Geneve | Protocol::Gre => {}
            _ => return Err(rewrite::OTHER_KIND),
        }
        let mut options = Vec::new();
        let metadata =
            tunnel::decapsulate(&mut self.packet, protocol, |raw| options = raw.to_vec());
        let mut metadata = metadata.or(Err(Refusal::Packet))?;
        let header = outer.get(start..outer.len() - self.packet.len()).unwrap_or_default();
        if metadata.has(tunnel_flags::BARE) || self.packet.len() < ETH_HEADER {
            return Err(rewrite::NOT_PLAIN_IP);
        } else if header.len() > TUNNEL_HEADER.len() {
            return Err(rewrite::LONG_OPTIONS);
        }
        let inner = Layer::of(self.packet.data(), 0)?;
        self.folded.rewrite.decapsulate(protocol, &inner)?;
        self.folded.matching.enter_tunnel(inner, header.to_vec());
        self.folded.tunnel = Some(protocol);
        self.folded.tunnel_ports.push(port);

        metadata.set(tunnel_flags::KERNEL_TUNNEL, self.port == port);
        (self.port, self.mark, self.tracked) = (port, 0, None);
        self.set_mark(0);
        let mut key = self.next_key(0)?;
        metadata.store(&mut key);
        key.bytes_mut(slot::TUN_OPTIONS[0])[..options.len()].copy_from_slice(&options);
        Ok(key)
    }
}

/// The edit of one header that turns `before` into `after`, if any is needed.
fn changes<const N: usize>(
    places: &places::Places,
    before: &Key,
    after: &Key,
) -> Option<Masked<N>> {
    let mut edit = Masked::NOTHING;
    for (slot, place) in places.iter().filter(|(slot, _)| before.get(*slot) != after.get(*slot)) {
        edit.value[place.clone()].copy_from_slice(after.bytes(*slot));
        edit.mask[place.clone()].fill(0xff);
    }
    (edit != Masked::NOTHING).then_some(edit)
}

/// Whether a packet may do anything but end in a drop or with a controller.
fn may_forward(actions: &[Action]) -> bool {
    actions.iter().any(|action| match action {
        Action::Clone(inner) => may_forward(inner),
        Action::Edit(_)
        | Action::Meter { .. }
        | Action::Sample(_)
        | Action::Upcall(_)
        | Action::Drop(_) => false,
        _ => true,
    })
}

fn refusal_of(action: &Action) -> Refusal {
    match action {
        Action::Meter { .. } => Refusal::Action("meters"),
        Action::Sample(_) => Refusal::Action("sampling"),
        Action::Upcall(_) => Refusal::Action("output to a controller"),
        Action::Punt { .. } => Refusal::Action("link protocols or snooping"),
        Action::Truncate { .. } | Action::Balance { .. } => Refusal::Action("truncation"),
        Action::AwaitNeighbour(_) => Refusal::Tunnel("whose next hop has not answered"),
        _ => Refusal::Copies,
    }
}
