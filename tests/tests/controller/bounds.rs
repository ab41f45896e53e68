//! The limits that a controller can reach, from both sides.

use flow::text::Names;
use flow::{Action, PortNo, slot};
use openflow::text::{parse_group_mod, parse_monitor_request};
use openflow::*;
use system_tests::Run;

use super::frame;
use super::peer::{Peer, flow_mod};
use crate::bounds::capped;

#[test]
fn a_full_mac_table_forgets_its_oldest() {
    let switch = capped(2);
    let mut peer = Peer::service(&switch, Version::V13);
    let mut learn = |stations: std::ops::Range<u16>| {
        for station in stations {
            let mut out = PacketOut { buffer_id: NO_BUFFER, packet: frame(), ..Default::default() };
            out.packet[10..12].copy_from_slice(&station.to_be_bytes());
            out.metadata.set(slot::IN_PORT, 1u16);
            out.actions = [Action::output(PortNo::NORMAL)].into();
            peer.send(Message::PacketOut(Box::new(out)));
        }
        assert_eq!(peer.barrier(), []);
        let table = switch.appctl("fdb/show br0");
        (table.lines().count() - 1, table.contains("02:00:00:00:00:00"))
    };
    assert_eq!([0..8192, 8192..8193].map(&mut learn), [(8192, true), (8192, false)]);
}

#[test]
fn a_controller_may_leave_so_much_unread() {
    const SIZE: usize = 60_000;
    let switch = capped(0);
    let [mut deaf, mut other] = [(); 2].map(|()| Peer::service(&switch, Version::V15));
    let mut config = AsyncConfig::default();
    config.primary[AsyncKind::RequestForward as usize] = Some(1);
    deaf.ask(Message::SetAsync(config));
    let text = format!("add_or_mod group_id=1,type=all,bucket=note:{}", "00".repeat(SIZE));
    let request = parse_group_mod(&text, None, Names::NONE).unwrap().request;
    let request = Message::GroupMod(request).to_bytes(Protocol::new(Version::V15), 1).unwrap();
    let mut cause = |mebibytes: usize| {
        let count = (mebibytes << 20) / SIZE;
        (0..count).for_each(|_| other.send_bytes(&request));
        assert_eq!(other.barrier(), []);
        count
    };
    let count = cause(62);
    assert_eq!(deaf.barrier().len(), count);
    cause(70);
    system_tests::wait_for("the reason", || switch.log().contains("does not read its messages"));
}

#[test]
fn a_request_may_have_so_many_parts() {
    let switch = capped(0);
    let mut peer = Peer::service(&switch, Version::V14);
    let watch = parse_monitor_request("ip", Names::NONE).unwrap().request;
    let last = Message::MonitorRequest(vec![watch; 2000]);
    let last = last.to_bytes(Protocol::new(Version::V14), 1).unwrap();
    let mut earlier = last.clone();
    earlier[11] = 1;
    let overflows = |parts: usize| {
        (1..parts).for_each(|_| peer.send_bytes(&earlier));
        peer.send_bytes(&last);
        let answers = peer.barrier();
        peer.errors(&answers).contains(&Error::OFPBRC_MULTIPART_BUFFER_OVERFLOW)
    };
    let most = (4 << 20) / last.len();
    assert_eq!([most, most + 1].map(overflows), [false, true]);
}

#[test]
fn so_many_geneve_options_of_so_many_bytes_are_mapped() {
    let switch = capped(0);
    let mut peer = Peer::service(&switch, Version::V13);
    let mut map = |lens: &[u8]| {
        peer.ask(Message::TlvMod(TlvMod { command: TlvCommand::Clear, mappings: Vec::new() }));
        let mapping = |(index, &len)| TlvMapping { class: 1, kind: index, len, index };
        let mappings = (0..).zip(lens).map(mapping).collect();
        peer.errors_for(Message::TlvMod(TlvMod { command: TlvCommand::Add, mappings }))
    };
    assert_eq!(map(&[4; 64]), []);
    assert_eq!(map(&[4; 65]), [Error::NXTTMFC_BAD_FIELD_IDX]);
    assert_eq!(map(&[124, 124, 8]), []);
    assert_eq!(map(&[124, 124, 12]), [Error::NXTTMFC_TABLE_FULL]);
}

#[test]
fn a_bundle_action_has_so_many_members() {
    let switch = capped(0);
    let rule = |members: usize| {
        format!("actions=bundle(eth_src,0,hrw,ofport,members:{})", vec!["1"; members].join(","))
    };
    switch.ofctl(&format!("add-flow br0 {}", rule(2048)));
    let refusal = switch.command(&format!("ofctl add-flow br0 {}", rule(2049))).fail();
    assert!(refusal.contains("at most 2048 members"), "{refusal}");

    let mut request = flow_mod(&rule(1));
    let Action::Bundle(mut bundle) = request.actions[0].clone() else { panic!("no bundle") };
    bundle.members = [PortNo(1); 2049].into();
    request.actions = [Action::Bundle(bundle)].into();
    let errors = Peer::service(&switch, Version::V13).errors_for(Message::FlowMod(request));
    assert_eq!(errors, [Error::OFPBAC_BAD_ARGUMENT]);
}
