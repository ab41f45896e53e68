//! The actions that change what a packet starts with: `encap`, `decap`, PBB and native tunnels.
//!
//! A packet that is not Ethernet keeps a stand-in Ethernet header in the datapath.

use flow::action::{Encap, NshProperty, Parsed};
use flow::field::eth_type::{IPV4, IPV6, MPLS, MPLS_MULTICAST, NSH, PBB};
use flow::{Field, Key, NETWORK, PacketType, slot};
use megaflow::{Action, NativeTunnel};
use packet::layers::{NSH_BASE_LEN, NSH_MAX_LEN};
use packet::layout::ETH_HEADER;
use packet::rewrite::Edit;

use super::Packet;
use super::tags::{BOTTOM_OF_STACK, DEFAULT_TTL};
use crate::vlan::VlanStack;

/// NSH's numbers for what follows it.
const NEXT_PROTOCOLS: [(u8, PacketType); 4] = [
    (1, PacketType::bare(IPV4)),
    (2, PacketType::bare(IPV6)),
    (3, PacketType::ETHERNET),
    (4, PacketType::bare(NSH)),
];

const NSH_DEFAULT_TTL: u16 = 63;

fn stand_in(eth_type: u16) -> Vec<u8> {
    [&[0; ETH_HEADER - 2][..], &eth_type.to_be_bytes()].concat()
}

/// None if the metadata does not fit.
fn service_header(properties: &[NshProperty], next: u8) -> Option<Vec<u8>> {
    let (mut md_type, mut metadata) = (1, Vec::new());
    for property in properties {
        match property {
            NshProperty::MdType(wanted) => md_type = *wanted,
            NshProperty::Tlv { class, kind, value } => {
                metadata.extend(class.to_be_bytes().into_iter().chain([*kind, value.len() as u8]));
                metadata.extend(value);
                metadata.resize(metadata.len().next_multiple_of(4), 0);
            }
        }
    }
    if md_type == 1 {
        metadata = vec![0; slot::NSH_CONTEXT.len];
    }
    let len = Some(NSH_BASE_LEN + metadata.len()).filter(|len| *len <= NSH_MAX_LEN)?;
    let first = (NSH_DEFAULT_TTL << 6 | (len / 4) as u16).to_be_bytes();
    Some([&first[..], &[md_type, next, 0, 0, 0, 0xff], &metadata].concat())
}

impl Packet {
    pub fn encap(&mut self, encap: &Encap) -> Result<(), &'static str> {
        let inner = self.fields.now.key.packet_type();
        let header = match encap.header.eth_type() {
            None if inner.eth_type().is_none() => {
                return Err("Encap ethernet only supports L3 packets");
            }
            None => {
                self.fields.write(slot::PACKET_TYPE, PacketType::ETHERNET.0);
                return Ok(());
            }
            Some(NSH) => {
                let next = NEXT_PROTOCOLS.iter().find(|next| next.1 == inner);
                match next.map(|next| service_header(&encap.properties, next.0)) {
                    None => return Err("Unsupported packet type for NSH encap"),
                    Some(None) => return Err("NSH metadata is too long"),
                    Some(Some(header)) => header,
                }
            }
            Some(_) => {
                let labels = self.labels().filter(|_| inner != PacketType::ETHERNET);
                let top = labels.map(|labels| labels[0] & !BOTTOM_OF_STACK);
                top.unwrap_or(BOTTOM_OF_STACK | DEFAULT_TTL).to_be_bytes().into()
            }
        };
        let front = [stand_in(encap.header.kind()), header].concat();
        let mut outer = Key::ZERO;
        packet::extract(&front, 0, 0, &mut outer);
        let removed = if inner == PacketType::ETHERNET { 0 } else { ETH_HEADER as u8 };
        self.edit_at_once(Edit::Replace { removed, front: front.into() }, |this| {
            let link = [slot::ETH_DST, slot::ETH_SRC, slot::ETH_TYPE].into_iter().chain(slot::VLAN);
            for slot in link.chain(slot::MPLS).chain(NETWORK) {
                this.fields.write(slot, outer.get(slot));
            }
        });
        self.fields.write(slot::PACKET_TYPE, encap.header.0);
        self.progress.hidden_tags = 0;
        Ok(())
    }

    pub fn decap(&mut self, stated: PacketType) -> Result<(), &'static str> {
        let (edit, inner) = match self.fields.now.key.packet_type() {
            PacketType::ETHERNET => return self.remove_ethernet(),
            outer if outer.eth_type() == Some(NSH) => {
                let next = self.fields.read(slot::NSH_NEXT) as u8;
                let Some(&(_, inner)) = NEXT_PROTOCOLS.iter().find(|row| row.0 == next) else {
                    return Err("Dropping NSH packet with unsupported next protocol");
                };
                (Edit::PopNsh { inner: inner.eth_type() }, inner)
            }
            outer if matches!(outer.eth_type(), Some(MPLS | MPLS_MULTICAST)) => {
                let is_bottom = self.read_bits(flow::Subfield::whole(Field::MplsBos)) != 0;
                let inner = if is_bottom { stated } else { outer };
                let edit = match inner.eth_type() {
                    Some(eth_type) => Edit::PopMpls { eth_type },
                    None if inner == PacketType::ETHERNET => {
                        Edit::Replace { removed: ETH_HEADER as u8 + 4, front: Box::default() }
                    }
                    None => return Err("decap of the last label needs a packet_type"),
                };
                (edit, inner)
            }
            _ => {
                return Err("Dropping packet as the decap() does not support its type");
            }
        };
        self.edit_at_once(edit, |_| ());
        self.fields.write(slot::PACKET_TYPE, inner.0);
        self.progress.parsed = Parsed::Nothing;
        Ok(())
    }

    fn remove_ethernet(&mut self) -> Result<(), &'static str> {
        let eth_type = self.fields.read(slot::ETH_TYPE) as u16;
        if self.fields.vlans()[0].is_present() {
            return Err("Dropping packet, cannot decap Ethernet if VLAN is present.");
        }
        if eth_type == slot::ETH_TYPE_NONE {
            return Err("Dropping packet, cannot decap an 802.3 frame.");
        }
        self.fields.write(slot::ETH_DST, 0u8);
        self.fields.write(slot::ETH_SRC, 0u8);
        self.fields.write(slot::PACKET_TYPE, PacketType::bare(eth_type).0);
        Ok(())
    }

    /// The new tag takes its priority from the VLAN tag, and its I-SID from any tag of its kind.
    pub fn push_pbb(&mut self) {
        if !self.fields.has(Field::EthType) {
            return;
        }
        let priority = u32::from(self.fields.vlans()[0].tci >> 13);
        let is_nested = self.fields.has(Field::PbbIsid);
        let isid =
            if is_nested { self.read_bits(flow::Subfield::whole(Field::PbbIsid)) } else { 0 };
        let tag = priority << 29 | isid as u32;
        self.edit_at_once(Edit::PushPbb { tag }, |this| {
            NETWORK.into_iter().chain(slot::MPLS).for_each(|slot| this.fields.write(slot, 0u8));
            this.fields.set_vlans(VlanStack::default());
            this.fields.write(slot::ETH_TYPE, PBB);
            this.fields.write(slot::PBB_TAG, tag);
        });
        self.progress.hidden_tags = 0;
    }

    pub fn pop_pbb(&mut self) {
        if self.fields.has(Field::PbbIsid) {
            self.edit_at_once(Edit::PopPbb, |_| ());
            self.progress.parsed = Parsed::Nothing;
        }
    }

    #[inline(never)]
    pub fn become_outer(&mut self, native: Box<NativeTunnel>, mark: u32) {
        let mut outer = Key::ZERO;
        packet::extract(&native.headers.sample(), 0, 0, &mut outer);
        // The underlay's rules can count the bytes of a truncated packet only in a pass of its own.
        let parsed = if native.headers.longest.is_some() { Parsed::Nothing } else { Parsed::All };
        self.emit(Action::Encapsulate(native));
        let link = [slot::ETH_DST, slot::ETH_SRC, slot::ETH_TYPE, slot::PACKET_TYPE]
            .into_iter()
            .chain(slot::VLAN);
        link.chain(slot::MPLS)
            .chain(NETWORK)
            .for_each(|slot| self.fields.write(slot, outer.get(slot)));
        self.fields.write(slot::PKT_MARK, mark);
        self.fields.sent = self.fields.now.clone();
        (self.progress.parsed, self.progress.hidden_tags, self.progress.irreversible) =
            (parsed, 0, true);
    }
}
