//! Exporters whose trays nobody empties.

use datapath::{Clock, Lanes};
use flow::text::{Names, parse_flow};
use packet::Packet;

use super::*;

/// Shows `exporter` packets of different flows, and says how many it takes before it loses one.
fn room(exporter: &dyn Exporter) -> Option<u32> {
    let frame = packet::compose(&parse_flow("udp", Names::NONE).unwrap().0, None);
    let mut packets = [Packet::from_slice(&frame).unwrap()];
    let (role, exit) = (Role::Arrival, Exit::Dropped);
    let point = Point { role, input: PortNo(1), exit, tci: 0, tunnels: [None; 2] };
    let lost = tray::OVERFLOW.total();
    (0..300_000u32).find(|source| {
        packets[0].data_mut()[26..30].copy_from_slice(&source.to_be_bytes());
        exporter.observe(&point, &packets, Lanes::one(0), 0);
        tray::OVERFLOW.total() > lost
    })
}

#[test]
fn a_thread_leaves_so_much_for_each_exporter() {
    let service = Service::start(Clock::default()).unwrap();
    let (name, directory) = ("br0".into(), Arc::default());
    let home = Home { bridge: BridgeId(1), name, directory, bell: service.bell() };

    let agent = AgentAddress::Routed(None);
    let settings = SFlowSettings { targets: vec![], agent, sampling: 1, header: 64, polling: None };
    assert_eq!(room(&SFlow::new(settings, home.clone())), Some(4096));

    let records =
        protocols::export::ipfix::Settings { active_timeout: 0, max_flows: 0, label: None };
    let settings = IpfixSettings { targets: vec![], records, describes_tunnels: false };
    let ipfix = Ipfix::new(settings, None, home.clone());
    assert_eq!((room(&ipfix), ipfix.stats(0, 0).errors), (Some(16_384), 1));

    let settings = NetFlowSettings {
        targets: vec![],
        engine_type: None,
        engine_id: None,
        active_timeout: None,
        marks_interfaces: false,
    };
    assert_eq!(room(&NetFlow::new(settings, &home)), Some(200_000));
}
