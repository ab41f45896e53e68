//! A numbered packet each millisecond through a pair of ports, and what becomes of them.

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use crate::front_end::{BUFFERS, FROM_GUEST, FrontEnd, SIZE, TO_GUEST};
use crate::{Host, Namespace, Switch, attach, wait_for};

const INTERVAL: Duration = Duration::from_millis(1);
/// How long a receiver waits before it looks whether it should stop.
const NAP_MILLIS: u8 = 20;
/// A window that stays shut lets a packet through this often, in case all before it were lost.
const PROBE: Duration = Duration::from_secs(1);
/// No ring or socket on the way is smaller than this.
pub const SAFE_WINDOW: u32 = 32;

/// What became of the packets.
#[derive(Debug, Default)]
pub struct Report {
    pub sent: u32,
    pub lost: u32,
    /// Those that came twice, or after a later one.
    pub disordered: u32,
    pub longest_gap: Duration,
}

#[derive(Default)]
struct State {
    sent: AtomicU32,
    /// The number after the highest that has arrived.
    arrived: AtomicU32,
    received: AtomicU32,
    stops_sending: AtomicBool,
    has_stopped: AtomicBool,
    stops_receiving: AtomicBool,
}

/// Two ports of `br0`, and what sends into the one and receives from the other.
pub struct Path {
    send: Box<dyn FnMut(u32) + Send>,
    receive: Box<dyn FnMut() -> Option<u32> + Send>,
}

pub struct Pulse {
    state: Arc<State>,
    threads: Option<(JoinHandle<()>, JoinHandle<Report>)>,
}

fn join_ports(switch: &Switch, [a, b]: &[String; 2]) {
    switch.ofctl(&format!("add-flow br0 priority=9,in_port={a},actions={b}"));
    switch.ofctl(&format!("add-flow br0 priority=9,in_port={b},actions={a}"));
}

impl Path {
    /// UDP between the hosts `first` and `first + 1`, on ports with these settings.
    pub fn between_hosts(lab: &Namespace, switch: &Switch, first: u8, settings: &str) -> Self {
        let numbers = [first, first + 1];
        let hosts = numbers.map(|number| attach(lab, switch, number, settings));
        join_ports(switch, &numbers.map(|number| format!("p{number}")));
        wait_for("the hosts to meet", || hosts[0].reaches(&hosts[1]));
        Self::over_udp(hosts)
    }

    pub fn over_udp(hosts: [Host; 2]) -> Self {
        let [from, to] =
            hosts.each_ref().map(|it| it.enter(|| UdpSocket::bind((it.ipv4(), 0)).unwrap()));
        let target = to.local_addr().unwrap();
        to.set_read_timeout(Some(Duration::from_millis(NAP_MILLIS.into()))).unwrap();
        let send = move |number: u32| {
            let _alive = &hosts;
            _ = from.send_to(&number.to_le_bytes(), target);
        };
        let receive = move || {
            let mut number = [0; 4];
            to.recv(&mut number).ok().map(|_| u32::from_le_bytes(number))
        };
        Self { send: Box::new(send), receive: Box::new(receive) }
    }

    /// Front ends on a port of the server form and one of the client form, `NAME-from` and `NAME-to`.
    pub fn front_ends(switch: &Switch, name: &str, features: u64) -> [FrontEnd; 2] {
        let ports = ["from", "to"].map(|end| format!("{name}-{end}"));
        let ([from, to], path) = (&ports, switch.path(&ports[1]));
        let listener = UnixListener::bind(&path).unwrap();
        switch.vsctl(&format!(
            "add-port br0 {from} -- set Interface {from} type=dpdkvhostuser -- add-port br0 {to} \
             -- set Interface {to} type=dpdkvhostuserclient options:vhost-server-path={}",
            path.display()
        ));
        let mut ends = [
            FrontEnd::new(&switch.path(from), features),
            FrontEnd::on(listener.accept().unwrap().0, features),
        ];
        ends.iter_mut().for_each(|end| end.start(2));
        ports.iter().for_each(|it| switch.await_value(&format!("Interface {it} link_state"), "up"));
        join_ports(switch, &ports);
        ends
    }

    pub fn over_vhost([mut from, mut to]: [FrontEnd; 2]) -> Self {
        /// The virtio header, the addresses and a local experimental type come before the number.
        const START: usize = 12 + 14;
        let buffer = |count: u32| BUFFERS + 2048 * u64::from(count % u32::from(SIZE));
        let (mut offered, mut done) = (0, 0);
        let send = move |number: u32| {
            while from.collect(FROM_GUEST).is_some() {
                done += 1;
            }
            if offered - done < u32::from(SIZE) {
                let frame = [
                    &[0; 12][..],
                    &[2; 6],
                    &[4; 6],
                    &[0x88, 0xb5],
                    &number.to_le_bytes(),
                    &[0; 42],
                ]
                .concat();
                from.write(buffer(offered), &frame);
                from.offer(FROM_GUEST, &[(buffer(offered), frame.len() as u32)], None);
                offered += 1;
            }
            // A daemon that has left the ring silenced must not get away with it.
            if from.must_kick(FROM_GUEST) {
                from.kick.write(1).unwrap();
            }
        };
        (0..SIZE.into()).for_each(|count| to.offer(TO_GUEST, &[(buffer(count), 2048)], None));
        let mut taken = 0;
        let receive = move || {
            if to.collect(TO_GUEST).is_none() {
                _ = poll(&mut [PollFd::new(to.call.as_fd(), PollFlags::POLLIN)], NAP_MILLIS);
                _ = to.call.read();
                return None;
            }
            let number = to.read(buffer(taken) + START as u64, 4);
            to.offer(TO_GUEST, &[(buffer(taken), 2048)], None);
            taken += 1;
            Some(u32::from_le_bytes(number.try_into().unwrap()))
        };
        Self { send: Box::new(send), receive: Box::new(receive) }
    }

    /// With at most `window` packets on their way. Within [`SAFE_WINDOW`], no delay causes a loss.
    pub fn start(self, window: u32) -> Pulse {
        let (Self { mut send, mut receive }, state) = (self, Arc::<State>::default());
        let shared = Arc::clone(&state);
        let sender = thread::spawn(move || {
            let (mut due, mut last) = (Instant::now(), Instant::now());
            while !shared.stops_sending.load(SeqCst) {
                let number = shared.sent.load(SeqCst);
                if number - shared.arrived.load(SeqCst) < window || last.elapsed() > PROBE {
                    shared.sent.store(number + 1, SeqCst);
                    send(number);
                    last = Instant::now();
                }
                due = Instant::now().max(due + INTERVAL);
                thread::sleep(due - Instant::now());
            }
            shared.has_stopped.store(true, SeqCst);
            // Closing the sender's end could take packets with it.
            while !shared.stops_receiving.load(SeqCst) {
                thread::sleep(INTERVAL);
            }
        });
        let shared = Arc::clone(&state);
        let receiver = thread::spawn(move || {
            let (mut report, mut last) = (Report::default(), None);
            while !shared.stops_receiving.load(SeqCst) {
                let Some(number) = receive() else { continue };
                let now = Instant::now();
                report.longest_gap = report.longest_gap.max(now - last.replace(now).unwrap_or(now));
                report.disordered +=
                    u32::from(shared.arrived.fetch_max(number + 1, SeqCst) > number);
                shared.received.fetch_add(1, SeqCst);
            }
            let sent = shared.sent.load(SeqCst);
            Report { sent, lost: sent.saturating_sub(shared.received.load(SeqCst)), ..report }
        });
        Pulse { state, threads: Some((sender, receiver)) }
    }
}

impl Pulse {
    /// Waits until a packet that is sent from now on has arrived.
    #[track_caller]
    pub fn await_traffic(&self) {
        let sent = self.state.sent.load(SeqCst);
        wait_for("packets to flow", || self.state.arrived.load(SeqCst) > sent);
    }

    /// Stops sending, and waits for the last packet.
    #[track_caller]
    pub fn finish(mut self) -> Report {
        let (state, (sender, receiver)) = (&self.state, self.threads.take().unwrap());
        state.stops_sending.store(true, SeqCst);
        wait_for("the sender", || state.has_stopped.load(SeqCst));
        wait_for("the last packet", || state.arrived.load(SeqCst) == state.sent.load(SeqCst));
        // On a port with several queues it may have overtaken others.
        let start = Instant::now();
        wait_for("stragglers", || {
            state.received.load(SeqCst) >= state.sent.load(SeqCst) || start.elapsed() > PROBE
        });
        state.stops_receiving.store(true, SeqCst);
        sender.join().unwrap();
        receiver.join().unwrap()
    }
}

impl Drop for Pulse {
    fn drop(&mut self) {
        self.state.stops_sending.store(true, SeqCst);
        self.state.stops_receiving.store(true, SeqCst);
    }
}
