//! VXLAN, Geneve and GRE, into tunnels and out of them.

use fastrand::Rng;
use packet::Layout;
use packet::layout::{eth_type, protocol};

use super::connections;
use super::frames::{Checksum, Datagram, Frame, NARROW, damage, one_in, pick};
use super::lab::{Case, ENDPOINT, Lab};
use super::pipelines::Vocabulary;

const REMOTE: [u8; 4] = [198, 19, 0, 2];
const MACS: [&str; 2] = ["02:00:00:00:19:01", "02:00:00:00:19:02"];
const GRE: u8 = 47;

const INTO: Vocabulary = Vocabulary {
    outputs: &[
        "set_field:7->tun_id,output:11",
        "set_field:8->tun_id,set_field:0x1234->tun_metadata0,output:12",
        "output:12",
        "set_field:7->tun_id,output:13",
    ],
    terms: &["in_port=1"],
    pushes_tags: false,
};
const OUT_OF: Vocabulary = Vocabulary {
    outputs: &["output:1", "output:2", "output:4"],
    terms: &["tun_id=7", "tun_id=8/8", "tun_metadata0=0x1234", "in_port=11", "tun_flags=+oam"],
    pushes_tags: true,
};

fn inner_frame(rng: &mut Rng) -> Frame {
    let tags = one_in(rng, 20).into();
    Frame::with_tags(rng, tags)
}

/// The threads cannot finish the checksum of a tunnel in a tunnel that they get from a socket.
fn is_fit_for_remote(frame: &Frame, may_be_segmented: bool) -> bool {
    let transport = Layout::of(&frame.bytes).map(|it| it.transport as u16);
    frame
        .offload
        .is_none_or(|it| Some(it.start) == transport && (may_be_segmented || it.gso.is_none()))
}

fn remote_frame(rng: &mut Rng, may_be_segmented: bool) -> Frame {
    let mut frames = std::iter::repeat_with(|| inner_frame(rng));
    frames.find(|it| is_fit_for_remote(it, may_be_segmented)).unwrap()
}

/// A packet from the far end of a tunnel.
fn tunnel_packet(rng: &mut Rng) -> Frame {
    // A packet socket cannot ask for a tunnel's packet to be segmented.
    let (id, inner) = (pick(rng, &[7, 8]), remote_frame(rng, false));
    let (oam, value) = (pick(rng, &[0, 0, 0x80]), pick(rng, &[0x34, 0x35]));
    let (protocol, port, header) = match rng.u8(..7) {
        0 | 1 => (protocol::UDP, 4789, vec![8, 0, 0, 0, 0, 0, id, 0]),
        2 => (protocol::UDP, 6081, vec![0, oam, 0x65, 0x58, 0, 0, id, 0]),
        3 | 4 => (
            protocol::UDP,
            6081,
            vec![2, oam, 0x65, 0x58, 0, 0, id, 0, 0xff, 0xff, 1, 1, 0, 0, 0x12, value],
        ),
        5 => (GRE, 0, vec![0x20, 0, 0x65, 0x58, 0, 0, 0, id]),
        _ => (GRE, 0, vec![0, 0, 0x65, 0x58]),
    };
    let is_finished = inner.offload.is_none() && !inner.is_abandoned();
    let mut payload = inner.behind(&header);
    if is_finished && one_in(rng, 12) {
        damage(rng, &mut payload.bytes);
    }
    let checksums = [
        Checksum::Zero,
        Checksum::Zero,
        Checksum::Right,
        Checksum::Right,
        Checksum::Partial,
        Checksum::Wrong,
    ];
    let outer = Datagram {
        tos: pick(rng, &[0, 0, 0, 0x20, 2, 3]),
        has_options: one_in(rng, 20),
        checksum: pick(rng, &checksums[..if is_finished { 6 } else { 4 }]),
        ..Datagram::plain([REMOTE.into(), ENDPOINT.into()], protocol, [rng.u16(40000..), port])
    };
    let mut packet = outer.around(payload);
    match rng.u8(..30) {
        0 => packet.bytes[10] ^= 1,
        1 if packet.offload.is_none() => packet.bytes.extend([0; 3]),
        _ => {}
    }
    on_underlay(packet)
}

fn on_underlay(packet: Frame) -> Frame {
    let macs = [2, 0, 0, 0, 0x19, 1, 2, 0, 0, 0, 0x19, 2];
    packet.behind(&[&macs[..], &eth_type::IPV4.to_be_bytes()].concat())
}

/// The switch's address is on a bridge that has the underlay's port, or else on that device itself.
fn compare(has_underlay_bridge: bool, has_checksum: bool) {
    let Some(mut lab) = Lab::new("system", "") else { return };
    let (underlay, device) = if has_underlay_bridge {
        lab.switch.vsctl(&format!("add-br phy -- set Bridge phy other_config:hwaddr={}", MACS[0]));
        lab.bridges.push("phy");
        let cable = lab.add_port("phy", "wire", "");
        lab.switch.appctl(&format!("fdb/add phy wire 0 {}", MACS[1]));
        lab.switch.appctl(&format!("fdb/add phy phy 0 {}", MACS[0]));
        (cable, "phy")
    } else {
        let cable = lab.add_cable("wire");
        lab.near.run(&format!("ip link set wire address {}", MACS[0]));
        (cable, "wire")
    };
    lab.ignores_tunnel_source_ports = !has_underlay_bridge;
    lab.near.run(&format!("ip link set wire mtu {}", NARROW + 59));
    if has_checksum {
        // The kernel then makes the segments and their checksums, as for a NIC that cannot.
        lab.near.run("ethtool -K wire tx-udp_tnl-csum-segmentation off");
    }
    lab.near.run(&format!("ip link set {device} up"));
    lab.near.run(&format!("ip address add 198.19.0.1/24 dev {device}"));
    lab.near.run(&format!("ip neighbour add 198.19.0.2 lladdr {} dev {device}", MACS[1]));
    for (number, kind) in (11..).zip(["vxlan", "geneve", "gre"]) {
        let csum = has_checksum && kind != "gre";
        lab.switch.vsctl(&format!(
            "add-port br0 t{number} -- set Interface t{number} type={kind} ofport_request={number} \
             options:remote_ip=198.19.0.2 options:key=flow options:tos=inherit options:csum={csum}"
        ));
    }
    if has_underlay_bridge {
        lab.switch.appctl(&format!("tnl/neigh/set phy 198.19.0.2 {}", MACS[1]));
    }
    if has_underlay_bridge && has_checksum {
        lab.switch.ofctl(
            "add-flow phy in_port=LOCAL,udp,actions=mod_nw_dst:198.19.0.9,mod_vlan_vid:5,wire",
        );
    }
    lab.switch.ofctl("add-tlv-map br0 {class=0xffff,type=1,len=4}->tun_metadata0");
    let linux = linux_endpoint(&mut lab);

    let rng = &mut lab.rng();
    let mut compare = |vocabulary: &Vocabulary, frame: &dyn Fn(&mut Rng) -> (usize, Frame)| {
        let case = Case {
            groups: vocabulary.groups(rng),
            rules: vocabulary.rules(rng),
            traffic: Vec::from_iter((0..200).map(|_| frame(rng))),
            // A flow that shares its first pass with others is offered with its 16th packet.
            rounds: 20,
            share: 8,
            ..Case::default()
        };
        // The first packets take another way while the switch looks up their route.
        lab.rehearse(&case);
        lab.compare(&case);
    };
    compare(&INTO, &|rng| (rng.usize(..2), inner_frame(rng)));
    // The option changes nothing for what arrives.
    if !has_checksum {
        compare(&OUT_OF, &|rng| match one_in(rng, 4) {
            // A socket gets the segments, which count as several packets.
            true => {
                let mut frames = std::iter::repeat_with(|| remote_frame(rng, has_underlay_bridge));
                (linux, frames.find(|it| !it.is_abandoned()).unwrap())
            }
            false => (underlay, tunnel_packet(rng)),
        });
    }
    if has_underlay_bridge {
        let case = connections_over_geneve(rng, underlay);
        lab.rehearse(&case);
        lab.compare(&case);
    }
}

/// As in OVN: the connection is tracked on its way into the tunnel, and on its way out.
fn connections_over_geneve(rng: &mut Rng, underlay: usize) -> Case {
    let mut case = connections::random_case(rng, &[12]);
    case.traffic.retain(|(cable, frame)| *cable == 0 || is_fit_for_remote(frame, false));
    for (cable, frame) in case.opening.iter_mut().chain(&mut case.traffic).filter(|it| it.0 != 0) {
        let outer = Datagram::plain([REMOTE.into(), ENDPOINT.into()], protocol::UDP, [40000, 6081]);
        let payload = frame.clone().behind(&[0, 0, 0x65, 0x58, 0, 0, 0, 0]);
        (*cable, *frame) = (underlay, on_underlay(outer.around(payload)));
    }
    Case { share: 8, ..case }
}

/// A VXLAN device at the far end, whose packets come with their segmentation still to be done.
fn linux_endpoint(lab: &mut Lab) -> usize {
    lab.far.run("ip address add 198.19.0.3/24 dev wire");
    lab.far.run(&format!("ip neighbour add 198.19.0.1 lladdr {} dev wire", MACS[0]));
    lab.far.run("ip link add vx up type vxlan id 7 remote 198.19.0.1 dstport 4789 nolearning");
    lab.switch.vsctl(
        "add-port br0 t14 -- set Interface t14 type=vxlan ofport_request=14 \
         options:remote_ip=198.19.0.3 options:key=flow",
    );
    lab.open("vx", false)
}

#[test]
fn with_an_underlay_bridge() {
    compare(true, false);
}

#[test]
fn through_the_stack_of_the_host() {
    compare(false, false);
}

#[test]
fn with_checksums_and_an_underlay_bridge() {
    compare(true, true);
}

#[test]
fn with_checksums_through_the_stack_of_the_host() {
    compare(false, true);
}
