//! Runs the same traffic through a switch with offload and without, and compares what comes of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use fastrand::Rng;
use netdev::{Netdev, PortType, Receiver, Transmitter};
use packet::layers::IPV4_LEN;
use packet::layout::{ETH_HEADER, VLAN_HEADER, eth_type, protocol, read16, write16};
use packet::{Batch, Layout, Packet, checksum};
use system_tests::{Namespace, PATIENCE, Switch, have, skip, wait_for};

use super::frames::{Frame, NARROW};

/// The ports of `br0` from `p1` on. The last is the narrow one.
pub const PORTS: usize = 4;
/// The switch's address in tunnels.
pub const ENDPOINT: [u8; 4] = [198, 19, 0, 1];
/// Of the frames that show that the switch has caught up. They are flooded, and so never offloaded.
const MARKER_TYPE: [u8; 2] = [0x88, 0xb6];
/// So many frames and their segments fit every queue on the way.
const BURST: usize = 24;
const MAX_ROUNDS: usize = 80;

/// Frames, each with the index of the cable that it is sent on.
pub type Traffic = Vec<(usize, Frame)>;

#[derive(Default)]
pub struct Case {
    pub groups: Vec<String>,
    pub rules: Vec<String>,
    /// Sent once, each frame after the last has arrived.
    pub opening: Traffic,
    /// Sent in rounds: at least so many, and until the kernel has had this percentage of one round.
    pub traffic: Traffic,
    pub rounds: usize,
    pub share: usize,
}

/// How often each thing has happened: a frame's arrival, or whatever a counter counts.
type Tally = BTreeMap<String, i64>;

/// The test's end of a veth pair.
struct Cable {
    name: String,
    device: Arc<dyn Netdev>,
    receiver: Option<Box<dyn Receiver>>,
    transmitter: Box<dyn Transmitter>,
}

pub struct Lab {
    cables: Vec<Cable>,
    pub switch: Switch,
    pub near: Namespace,
    pub far: Namespace,
    kind: &'static str,
    /// The bridges whose rules are compared.
    pub bridges: Vec<&'static str>,
    /// The host's stack sends tunnel packets from ports of its own choice.
    pub ignores_tunnel_source_ports: bool,
    arrived: BTreeMap<(usize, Vec<u8>), i64>,
    marker: u32,
    seed: u64,
}

impl Lab {
    /// With ports of this type, and a daemon that is started by way of `wrapper`.
    pub fn new(kind: &'static str, wrapper: &str) -> Option<Self> {
        let (near, far) = (Namespace::new()?, Namespace::new()?);
        have(&["ethtool", "setpriv"]).then_some(())?;
        for namespace in [&near, &far] {
            // Without IPv6 the kernel sends nothing of its own.
            namespace
                .enter(|| fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1"))
                .unwrap();
        }
        let mut switch = Switch::stopped();
        near.enter(|| switch.start_under(wrapper, ""));
        // Checking each lookup against the others is for other tests, and slow.
        switch.appctl("dpif-netdev/dpif-impl-set dpif_scalar");
        switch.vsctl("add-br br0 -- set Bridge br0 fail_mode=secure -- set Open_vSwitch . other_config:max-idle=60000");
        let seed = env::var("TURNOUT_SEED").map_or(1, |seed| seed.parse().unwrap());
        let (cables, arrived) = Default::default();
        let mut lab = Self {
            cables,
            switch,
            near,
            far,
            kind,
            bridges: vec!["br0"],
            ignores_tunnel_source_ports: false,
            arrived,
            marker: 0,
            seed,
        };
        for number in 1..=PORTS {
            lab.add_port("br0", &format!("p{number}"), &format!("ofport_request={number}"));
        }
        lab.switch.vsctl(&format!("set Interface p{PORTS} mtu_request={NARROW}"));
        lab.far.run(&format!("ip link set p{PORTS} mtu {NARROW}"));
        let narrow = &lab.cables[PORTS - 1].device;
        lab.far.enter(|| narrow.refresh()).unwrap();
        Some(lab)
    }

    pub fn rng(&self) -> Rng {
        println!("TURNOUT_SEED={}", self.seed);
        Rng::with_seed(self.seed)
    }

    /// Returns the cable's index.
    pub fn add_cable(&mut self, name: &str) -> usize {
        self.near.cable(name, &self.far);
        if self.kind == "afxdp" {
            self.far.run(&format!("ethtool -K {name} gro on"));
        }
        self.open(name, true)
    }

    /// Sends on a device of the far namespace, and if `listens` notes what arrives there.
    pub fn open(&mut self, name: &str, listens: bool) -> usize {
        let open = || PortType::find("system").unwrap().open(name, &Default::default()).unwrap();
        let device = self.far.enter(open);
        let (receiver, transmitter) = (listens.then(|| device.receiver(0)), device.transmitter(0));
        self.cables.push(Cable { name: name.to_owned(), device, receiver, transmitter });
        self.cables.len() - 1
    }

    pub fn add_port(&mut self, bridge: &str, name: &str, settings: &str) -> usize {
        let (cable, kind) = (self.add_cable(name), self.kind);
        self.switch.vsctl(&format!(
            "add-port {bridge} {name} -- set Interface {name} type={kind} {settings}"
        ));
        assert_eq!(self.switch.get(&format!("Interface {name} error")), "[]");
        cable
    }

    /// Fails unless the kernel forwards its share, and nothing else tells the two runs apart.
    pub fn compare(&mut self, case: &Case) {
        let before = self.begin(case, true);
        let (mut rounds, mut offloaded) = (0, 0);
        loop {
            self.send_round(case);
            rounds += 1;
            if rounds + 1 < case.rounds {
                continue;
            }
            let earlier = std::mem::replace(&mut offloaded, self.offloaded_packets());
            let share = offloaded.saturating_sub(earlier) * 100 / case.traffic.len();
            if rounds >= case.rounds && share >= case.share {
                println!("the kernel has had {share}% of round {rounds}");
                break;
            }
            assert!(rounds < MAX_ROUNDS, "the kernel forwards only {share}%\n{}", self.rules());
        }
        let with = self.end(&before);
        let flows = self.switch.appctl("dpctl/dump-flows --names type=offloaded");

        let before = self.begin(case, false);
        (0..rounds).for_each(|_| self.send_round(case));
        let without = self.end(&before);
        assert_eq!(self.offloaded_packets(), 0);

        let differences = Vec::from_iter(difference(&with, &without).into_keys().map(|what| {
            let [with, without] = [&with, &without].map(|it| it.get(&what).unwrap_or(&0));
            format!("{with} with offload, {without} without: {what}")
        }));
        if !differences.is_empty() {
            println!("{}\n{flows}", self.rules());
            let first = differences[..differences.len().min(40)].join("\n");
            panic!(
                "TURNOUT_SEED={}, {rounds} rounds, {} differences:\n{first}",
                self.seed,
                differences.len()
            );
        }
    }

    /// Whether frames can go from one port to another in the kernel; [`skip`]s if not.
    pub fn can_offload(&self) -> bool {
        let is_told = || netdev::takes_xdp_redirects(1).is_ok();
        let can = self.kind != "afxdp" || self.near.enter(is_told);
        if !can {
            skip("the kernel does not say which devices take frames from XDP");
        }
        can
    }

    /// Runs one round, and compares nothing.
    pub fn rehearse(&mut self, case: &Case) {
        let before = self.begin(case, true);
        self.send_round(case);
        self.end(&before);
    }

    fn rules(&self) -> String {
        self.switch.ofctl("-O OpenFlow15 dump-groups br0")
            + &self.switch.ofctl("-O OpenFlow15 dump-flows br0")
    }

    /// Returns the counters as they are before any traffic.
    fn begin(&mut self, case: &Case, offloads: bool) -> Tally {
        let switch = &self.switch;
        switch.vsctl(&format!("set Open_vSwitch . other_config:kernel-offload={offloads}"));
        let outputs = Vec::from_iter((1..=PORTS).map(|port| port.to_string())).join(",");
        let marker = format!("flow add priority=999,dl_type=0x88b6,actions={outputs},in_port");
        let lines = ["flow delete".to_owned(), "group delete group_id=all".to_owned(), marker]
            .into_iter()
            .chain(case.groups.iter().map(|group| format!("group add {group}")))
            .chain(case.rules.iter().map(|rule| format!("flow add {rule}")));
        fs::write(switch.path("rules"), Vec::from_iter(lines).join("\n")).unwrap();
        switch.ofctl("-O OpenFlow15 bundle br0 rules");
        switch.appctl("dpctl/flush-conntrack");
        // The ports lose frames for a moment when offload is turned on or off.
        wait_for("the ports to forward", || self.catches_up(Duration::from_millis(300)));
        self.arrived.clear();
        let before = self.counters();
        for frame in &case.opening {
            self.send(std::slice::from_ref(frame));
        }
        before
    }

    fn end(&mut self, before: &Tally) -> Tally {
        // Frames that pass the switch twice, or the host's stack, may be behind the first markers.
        let mut last = None;
        wait_for("the switch to fall quiet", || {
            (0..3).for_each(|_| self.send(&[]));
            let now = Some(self.arrived.values().sum::<i64>());
            std::mem::replace(&mut last, now) == now
        });
        let mut tally = difference(&self.counters(), before);
        for ((cable, frame), count) in &self.arrived {
            let hex = String::from_iter(frame.iter().take(130).map(|byte| format!("{byte:02x}")));
            let (name, len, crc) = (&self.cables[*cable].name, frame.len(), checksum::sctp(frame));
            *tally
                .entry(format!("frame {hex} on {name}, {len} bytes, CRC {crc:x?}"))
                .or_default() += count;
        }
        tally
    }

    fn send_round(&mut self, case: &Case) {
        // The threads offer packets by their count, so one order would offer the same ones each time.
        let mut traffic = case.traffic.clone();
        Rng::with_seed(self.marker.into()).shuffle(&mut traffic);
        traffic.chunks(BURST).for_each(|burst| self.send(burst));
    }

    fn send(&mut self, frames: &[(usize, Frame)]) {
        for (cable, frame) in frames {
            self.cables[*cable].transmitter.send(&mut Batch::from_iter([frame.packet()]));
        }
        assert!(self.catches_up(PATIENCE), "the switch has lost a marker");
    }

    /// Sends a marker on each port of `br0`, and receives until every one has come out of them all.
    fn catches_up(&mut self, patience: Duration) -> bool {
        self.marker += 1;
        let marker = [&[2; 12][..], &MARKER_TYPE, &self.marker.to_be_bytes(), &[0; 42]].concat();
        for cable in &mut self.cables[..PORTS] {
            cable.transmitter.send(&mut Batch::from_iter([Packet::from_slice(&marker).unwrap()]));
        }
        let (mut missing, deadline) = (PORTS * PORTS, Instant::now() + patience);
        loop {
            let frames = self.receive();
            if frames.is_empty() {
                if missing == 0 || Instant::now() > deadline {
                    return missing == 0;
                }
                thread::sleep(Duration::from_micros(500));
            }
            for (cable, frame) in frames {
                match frame[12..14] == MARKER_TYPE {
                    true => missing -= usize::from(frame == marker),
                    false => *self.arrived.entry((cable, frame)).or_default() += 1,
                }
            }
        }
    }

    /// The frames that wait, as they would be on a wire.
    fn receive(&mut self) -> Vec<(usize, Vec<u8>)> {
        let mut frames = Vec::new();
        for (index, cable) in self.cables.iter_mut().enumerate() {
            let (mut batch, Some(receiver)) = (Batch::new(), &mut cable.receiver) else { continue };
            let lost = receiver.receive(&mut batch);
            assert!(lost.is_empty(), "{} has lost frames: {lost:?}", cable.name);
            for packet in batch.drain() {
                packet
                    .finish(|it| {
                        frames.push((
                            index,
                            canonical(it.data().to_vec(), self.ignores_tunnel_source_ports),
                        ))
                    })
                    .unwrap();
            }
        }
        frames
    }

    /// How many packets the kernel's flows have had.
    fn offloaded_packets(&self) -> usize {
        let flows = self.switch.appctl("dpctl/dump-flows type=offloaded");
        // A packet counts once, in the pass that ends its way.
        let is_last = |flow: &&str| {
            let actions = flow.split_once("actions:").map_or("", |it| it.1);
            !["recirc(", "tnl_pop("].iter().any(|it| actions.contains(it))
        };
        let packets =
            |flow: &str| flow.split_once("packets:")?.1.split(',').next()?.parse::<usize>().ok();
        flows.lines().filter(is_last).filter_map(packets).sum()
    }

    /// Those of rules, groups, ports and drops, without the markers.
    fn counters(&self) -> Tally {
        let (switch, mut tally) = (&self.switch, Tally::new());
        switch.appctl("revalidator/wait");
        let mut note = |subject: &str, text: &str| {
            let pairs = text.split([' ', ',', '\n']).filter_map(|word| word.split_once('='));
            for (index, (name, value)) in pairs.enumerate() {
                if let Ok(value) = value.parse() {
                    tally.insert(format!("counter {index}, {name}, of {subject}"), value);
                }
            }
        };
        let dump = |what: &str| switch.ofctl(&format!("-O OpenFlow13 {what}"));
        for bridge in &self.bridges {
            let rules = dump(&format!("dump-flows {bridge}"));
            for rule in rules.lines().skip(1).filter(|rule| !rule.contains("0x88b6")) {
                let (start, rest) = rule.split_once(" n_packets").unwrap();
                let (counters, rule) = rest.rsplit_once(", ").unwrap();
                let table = start.rsplit(' ').next().unwrap();
                note(&format!("{bridge} {table}{rule}"), &format!("packets{counters}"));
            }
        }
        for group in dump("dump-group-stats br0").lines().skip(1) {
            note(group.split(',').next().unwrap(), group);
        }
        for port in dump("dump-ports br0").split("  port ").skip(1) {
            let (name, counters) = port.split_once(':').unwrap();
            note(&format!("port {}", name.trim()), counters.split("duration").next().unwrap());
        }
        for port in 1..=PORTS {
            // Each port receives one marker for every PORTS that it sends.
            let markers = i64::from(self.marker);
            let (frames, bytes) = (markers * PORTS as i64, markers * PORTS as i64 * 60);
            for (counter, count) in [
                ("0, pkts", markers),
                ("1, bytes", markers * 60),
                ("7, pkts", frames),
                ("8, bytes", bytes),
            ] {
                *tally.get_mut(&format!("counter {counter}, of port {port}")).unwrap() -= count;
            }
        }
        // A tunnel's socket tells of a datagram with a wrong checksum only with the next that it gets.
        let is_late = |line: &&str| line.contains("_sys_") && line.contains("rx_queue_full");
        for line in switch.appctl("dpif/show-drops").lines().filter(|line| !is_late(line)) {
            let (reason, count) = line.split(" (").next().unwrap().rsplit_once(' ').unwrap();
            tally.insert(format!("drops of {reason}"), count.parse().unwrap());
        }
        tally
    }
}

/// Without the entries that come to zero.
fn difference(left: &Tally, right: &Tally) -> Tally {
    let mut result = left.clone();
    right.iter().for_each(|(what, count)| *result.entry(what.clone()).or_default() -= count);
    result.retain(|_, count| *count != 0);
    result
}

/// Settles what may rightly differ: which of its two zeros a TCP checksum has, and the identification
/// of a tunnel's packets.
fn canonical(mut frame: Vec<u8>, ignores_source_port: bool) -> Vec<u8> {
    if let Some(layout) = Layout::of(&frame).filter(|it| it.protocol == protocol::TCP)
        && read16(&frame, layout.transport + 16) == Some(0xffff)
    {
        write16(&mut frame, layout.transport + 16, 0);
    }
    let tag = if read16(&frame, 12) == Some(eth_type::VLAN) { VLAN_HEADER } else { 0 };
    let ip = frame.get_mut(ETH_HEADER + tag..).unwrap_or_default();
    if ip.get(12..16) == Some(&ENDPOINT) && checksum::sum(&ip[..IPV4_LEN]) == 0xffff {
        [4, 10].into_iter().for_each(|at| write16(ip, at, 0));
        if ignores_source_port && ip[9] == protocol::UDP && ip[7] == 0 {
            // A checksum stays as right or as wrong as it was.
            let [port, old] = [0, 6].map(|at| read16(ip, IPV4_LEN + at).unwrap());
            let new = checksum::sum(&[port, old].map(u16::to_be_bytes).concat());
            write16(ip, IPV4_LEN, 0);
            write16(ip, IPV4_LEN + 6, if old == 0 { 0 } else { new });
        }
    }
    frame
}
