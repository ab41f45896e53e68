//! Meters, and the actions that send packets to controllers.

use flow::action::Parsed;
use flow::{Action, Controller, Field, PacketInReason, Prerequisite, slot};
use openflow::CONTROLLER_METER;
use packet::DropReason;

use crate::packet_in::{Cookie, Miss};
use crate::tag::Subject;
use crate::translate::context::{Context, ITEMS_PER_WORK};
use crate::translate::origin::Origin;
use crate::translate::packet_state::Packet;

pub fn meter(cx: &mut Context, packet: &mut Packet, id: u32) {
    cx.depend(Subject::Meter(id));
    if let Some(meter) = cx.bridge.meters.get(&id) {
        if meter.remarks() {
            // Each packet's DSCP is then the meter's choice, which only another pass can see.
            packet.fields.commit(&mut packet.actions);
            packet.progress.parsed = packet.progress.parsed.min(Parsed::Link);
        }
        let meter = cx.out.objects.meters.add(meter);
        packet.actions.push(megaflow::Action::Meter { meter, number: id });
        packet.progress.irreversible = true;
    }
}

pub fn output_to_controller(cx: &mut Context, packet: &mut Packet, origin: Origin, max_len: u16) {
    let miss = if origin.table_miss_rule { Miss::Explicit } else { Miss::No };
    send_to_controller(
        cx,
        packet,
        origin,
        &Controller { max_len, reason: origin.reason, ..Controller::default() },
        miss,
    );
}

pub fn send_to_controller(
    cx: &mut Context,
    packet: &mut Packet,
    origin: Origin,
    options: &Controller,
    miss: Miss,
) {
    send_packet_in(cx, packet, origin, options, miss, &[]);
}

#[inline(never)]
pub fn send_packet_in(
    cx: &mut Context,
    packet: &mut Packet,
    origin: Origin,
    options: &Controller,
    miss: Miss,
    continuation: &[u8],
) {
    let mut metadata = packet.fields.metadata(true);
    metadata.key.set(slot::ACTSET_OUTPUT, 0u16);
    if metadata.key.get(slot::CT_STATE) != 0 {
        // The original direction's addresses have it as their prerequisite.
        metadata.key.set(slot::ETH_TYPE, packet.fields.read(slot::ETH_TYPE));
    }
    let cookie = Cookie {
        metadata: metadata.key.words,
        rule_cookie: origin.cookie,
        bridge: cx.bridge.id.0,
        controller: options.id,
        max_len: options.max_len,
        table: origin.table,
        reason: options.reason as u8,
        miss: miss as u8,
    };
    let cookie = cookie.encode(&options.userdata, continuation, &metadata.tlvs);
    cx.out.work += cookie.len() / ITEMS_PER_WORK;
    let id = if options.meter == 0 { CONTROLLER_METER } else { options.meter };
    cx.depend(Subject::Meter(id));
    let meter = cx.bridge.meters.get(&id).map(|meter| cx.out.objects.meters.add(meter));
    packet.emit(match meter {
        Some(meter) => megaflow::Action::Clone(
            [megaflow::Action::Meter { meter, number: id }, megaflow::Action::Upcall(cookie)]
                .into(),
        ),
        None => megaflow::Action::Upcall(cookie),
    });
}

/// If so, the rest of the action list does not run.
#[inline]
pub fn ttl_runs_out(
    cx: &mut Context,
    packet: &mut Packet,
    origin: Origin,
    action: &Action,
) -> bool {
    let (field, controllers) = match action {
        Action::DecTtl { controllers } if !controllers.is_empty() => {
            (Field::NwTtl, &controllers[..])
        }
        Action::DecTtl { .. } => (Field::NwTtl, &[0][..]),
        Action::DecMplsTtl => (Field::MplsTtl, &[0][..]),
        Action::DecNshTtl => (Field::NshTtl, &[0][..]),
        _ => return false,
    };
    is_last_hop(cx, packet, origin, field, controllers)
}

/// Tells the controllers if it is.
#[inline(never)]
fn is_last_hop(
    cx: &mut Context,
    packet: &mut Packet,
    origin: Origin,
    field: Field,
    controllers: &[u16],
) -> bool {
    if packet.ttl(field).is_none_or(|ttl| ttl > 1) {
        return false;
    }
    cx.refuse(
        DropReason::TtlExpired,
        match field {
            Field::NwTtl if Prerequisite::Ipv6.holds(&packet.fields.now.key) => {
                "IPv6 decrement TTL exception"
            }
            Field::NwTtl => "IPv4 decrement TTL exception",
            Field::MplsTtl => "MPLS decrement TTL exception",
            _ => "NSH decrement TTL exception",
        },
    );
    if cx.interest().invalid_ttl {
        for &id in controllers {
            send_to_controller(
                cx,
                packet,
                origin,
                &Controller { id, reason: PacketInReason::InvalidTtl, ..Controller::default() },
                Miss::No,
            );
        }
    }
    true
}
