//! Whether a packet may leave by a port, and the action that sends it.

use flow::action::Parsed;
use flow::{Field, PortNo, Prerequisite};
use megaflow::Action;
use openflow::PortConfig;
use packet::DropReason;
use protocols::tree::State;

use crate::snapshot::PortView;
use crate::translate::context::Context;
use crate::translate::event::Event;
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;

/// The one port that `number` stands for, unless the packet may not go back there.
pub fn find_output<'a>(
    cx: &mut Context<'a>,
    fields: &mut Fields,
    number: PortNo,
) -> Option<&'a PortView> {
    let in_port = fields.in_port();
    if number == in_port {
        cx.refuse(DropReason::IngressPort, "skipping output to input port");
        return None;
    }
    let port = cx.port(if number == PortNo::IN_PORT { in_port } else { number });
    if port.is_none() {
        cx.refuse(DropReason::NoSuchPort, "Nonexistent output port");
    }
    port
}

pub fn stp_lets_out(cx: &mut Context, packet: &mut Packet, port: &PortView) -> bool {
    match port.stp {
        Some((_, State::Forwarding)) | None => !packet.progress.only_learns,
        Some((protocol, _)) => {
            cx.drop.reason = DropReason::SpanningTree;
            cx.note(|| Event::OutputBlocked(protocol.name()));
            false
        }
    }
}

pub fn may_send(cx: &mut Context, fields: &mut Fields, port: &PortView) -> bool {
    let (reason, why) = if port.config.contains(PortConfig::NO_FWD) {
        (DropReason::PortConfig, "OFPPC_NO_FWD set, skipping output")
    } else if port.protected && cx.port(fields.in_port()).is_some_and(|from| from.protected) {
        (DropReason::PortConfig, "Flow between protected ports dropped.")
    } else if !Prerequisite::Ethernet.holds(&fields.now.key)
        && port.patch.is_none()
        && port.tunnel.is_none()
    {
        let why = "Trying to send non-Ethernet packet through legacy L2 port. Dropping packet.";
        (DropReason::PacketType, why)
    } else {
        return true;
    };
    cx.refuse(reason, why);
    false
}

/// Outputs to a device, through the queue that the rules have chosen if the port has that.
pub fn emit_output(packet: &mut Packet, port: &PortView, longest: Option<u32>) {
    let chosen = port.qos.as_ref().and_then(|qos| qos.queues.get_key_value(&packet.queue()?));
    let mark = if port.carries_marks { packet.fields.changed_mark() } else { None };
    let port = port.datapath_port;
    let action = match (longest, chosen) {
        (Some(len), _) => Action::Truncate { port, queue: chosen.map_or(0, |it| *it.0), len },
        (None, Some((&queue, _))) => Action::Enqueue { port, queue },
        (None, None) => Action::Output(port),
    };
    // The clone keeps the new mark from later outputs and passes. An output that is not the last
    // action makes a copy anyway, and a clone that is the last is unwrapped.
    let action = match mark {
        Some(mark) => Action::Clone([Action::SetMark(mark), action].into()),
        None => action,
    };
    match chosen.and_then(|(_, settings)| settings.dscp) {
        Some(dscp) if packet.progress.parsed == Parsed::All => emit_with_dscp(packet, action, dscp),
        _ => packet.emit(action),
    }
}

#[inline(never)]
fn emit_with_dscp(packet: &mut Packet, output: Action, dscp: u8) {
    let before = packet.fields.now.clone();
    packet.set(Field::IpDscp, dscp.into());
    packet.emit(output);
    packet.fields.restore(before);
}
