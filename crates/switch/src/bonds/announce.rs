//! The learning packets that tell the far end of a bond where the stations behind it are now.

use flow::PortNo;
use pipeline::bond::BondId;
use pipeline::mac::Station;
use pipeline::snapshot::BridgeView;
use pipeline::vlan::VlanTag;
use protocols::{Mac, bond};

const SHORTEST_FRAME: usize = 60;

/// The stations that are not behind the bond itself.
pub(super) fn stations(bridge: &BridgeView, id: BondId) -> Vec<Station> {
    let Some(view) = bridge.bonds.get(&id) else { return Vec::new() };
    let entries = bridge.macs.entries().into_iter();
    let ours = entries.filter(|(_, entry)| bridge.lead(entry.port) != view.lead);
    ours.map(|(station, _)| station).collect()
}

/// A frame from `station`, and the member that its own frames take.
pub(super) fn announcement(
    bridge: &BridgeView,
    id: BondId,
    station: Station,
) -> Option<(PortNo, Vec<u8>)> {
    let (view, entry) = (bridge.bonds.get(&id)?, bridge.macs.get(station)?);
    let [from, to] = [entry.port, view.lead].map(|number| bridge.ports.get(&number));
    let (from, to) = from.zip(to).filter(|(from, _)| from.bond != Some(id))?;
    let tags = from.vlans.sample_tags(station.vlan());
    if !to.vlans.carries(tags) || from.protected && to.protected {
        return None;
    }
    let tags = to.vlans.egress(tags, VlanTag::default());
    let member = match view.roles.mode {
        bond::Mode::BalanceSlb => view.owner(view.source_bucket(station.mac(), tags[0].vid())),
        _ => view.active(),
    };
    Some((member?, reverse_arp(station.mac(), tags)))
}

/// A broadcast that teaches switches, and that hosts ignore (RFC 903).
fn reverse_arp(mac: Mac, tags: [VlanTag; 2]) -> Vec<u8> {
    const REQUEST: [u8; 10] = [0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3];
    let tags = tags.into_iter().filter(|tag| tag.is_present());
    let tags =
        Vec::from_iter(tags.flat_map(|tag| [tag.tpid, tag.vid()]).flat_map(u16::to_be_bytes));
    let mut frame = [&[0xff; 6][..], &mac, &tags, &REQUEST, &mac, &[0; 4], &mac].concat();
    frame.resize(SHORTEST_FRAME, 0);
    frame
}
