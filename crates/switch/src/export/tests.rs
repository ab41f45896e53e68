//! Exporters whose buffers nobody empties.

use std::sync::Arc;

use flow::PortNo;
use flow::text::{Names, parse_flow};
use megaflow::sample::{Egress, Exporter, Point, Role};
use megaflow::{Clock, Lanes};
use packet::Packet;
use pipeline::BridgeId;

use super::ipfix::Ipfix;
use super::netflow::NetFlow;
use super::sflow::SFlow;
use super::source::Source;
use super::*;

/// Shows `exporter` packets of different flows, and says how many it takes before it loses one.
fn room(exporter: &dyn Exporter) -> Option<u32> {
    let frame = packet::compose(&parse_flow("udp", Names::NONE).unwrap().0, None);
    let mut packets = [Packet::from_slice(&frame).unwrap()];
    let (role, egress) = (Role::Arrival, Egress::Dropped);
    let point = Point { role, input: PortNo(1), egress, tci: 0, tunnels: [None; 2] };
    let lost = buffers::OVERFLOW.total();
    (0..300_000u32).find(|source| {
        packets[0].data_mut()[26..30].copy_from_slice(&source.to_be_bytes());
        exporter.observe(&point, &packets, Lanes::one(0), 0);
        buffers::OVERFLOW.total() > lost
    })
}

#[test]
fn a_thread_leaves_so_much_for_each_exporter() {
    let thread = ExportThread::start(Clock::default()).unwrap();
    let (name, directory) = ("br0".into(), Arc::default());
    let source = Source { bridge: BridgeId(1), name, directory, waker: thread.waker() };

    let agent = AgentAddress::Routed(None);
    let settings = SFlowSettings { targets: vec![], agent, sampling: 1, header: 64, polling: None };
    assert_eq!(room(&SFlow::new(settings, source.clone())), Some(4096));

    let records = protocols::export::ipfix::Settings::default();
    let settings = IpfixSettings { targets: vec![], records, describes_tunnels: false };
    let ipfix = Ipfix::new(settings, None, source.clone());
    assert_eq!((room(&ipfix), ipfix.stats(0, 0).errors), (Some(16_384), 1));

    let settings = NetFlowSettings {
        targets: vec![],
        engine_type: None,
        engine_id: None,
        active_timeout: None,
        marks_interfaces: false,
    };
    assert_eq!(room(&NetFlow::new(settings, &source)), Some(200_000));
}
