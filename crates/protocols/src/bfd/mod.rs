//! Bidirectional Forwarding Detection (RFC 5880), in asynchronous mode.

mod show;
#[cfg(test)]
mod tests;
mod wire;

use std::net::Ipv4Addr;

use flow::Narrow;
use serde::{Deserialize, Serialize};

pub use wire::{Control, Diagnostic, State, UDP_PORT};

use crate::{Mac, Millis};
use wire::Addresses;

const DEFAULT_DESTINATION_MAC: Mac = [0x00, 0x23, 0x20, 0x00, 0x00, 0x01];
const DEFAULT_IPS: (Ipv4Addr, Ipv4Addr) =
    (Ipv4Addr::new(169, 254, 1, 1), Ipv4Addr::new(169, 254, 1, 0));
/// A session that is not up sends no more often than this.
const SLOW_INTERVAL: Millis = 1000;
/// The shortest time over which other traffic is judged.
const TRAFFIC_WINDOW: Millis = 2000;
/// Traffic stands in for control packets for this many of their intervals.
const MAX_SILENT_INTERVALS: Millis = 100;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub min_rx: Millis,
    pub min_tx: Millis,
    pub multiplier: u8,
    /// Stands in for `min_rx` while the link is idle; zero for never.
    pub decay_min_rx: Millis,
    pub forwarding_if_rx: bool,
    pub concatenated_path_down: bool,
    pub source_mac: Option<Mac>,
    pub destination_mac: Option<Mac>,
    /// If set, packets to other addresses are not this session's.
    pub source_ip: Option<Ipv4Addr>,
    pub destination_ip: Option<Ipv4Addr>,
    /// If set, packets to other addresses are not this session's.
    pub expected_mac: Option<Mac>,
    /// Packets with another tunnel key than zero are not this session's.
    pub checks_tunnel_key: bool,
    /// Marks the packets as OAM in a tunnel.
    pub oam: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            min_rx: 1000,
            min_tx: 100,
            multiplier: 3,
            decay_min_rx: 0,
            forwarding_if_rx: false,
            concatenated_path_down: false,
            source_mac: None,
            destination_mac: None,
            source_ip: None,
            destination_ip: None,
            expected_mac: None,
            checks_tunnel_key: false,
            oam: false,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Intervals {
    min_tx: Millis,
    min_rx: Millis,
}

/// What the port's count of received packets has shown.
#[derive(Default, Serialize, Deserialize)]
struct Traffic {
    packets: u64,
    /// Until when it proves that the link works.
    proves_until: Millis,
    /// When the next judgement of idleness is due, and the count at the last.
    judged: (Millis, u64),
    is_idle: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Session {
    settings: Settings,
    state: State,
    diagnostic: Diagnostic,
    discriminator: u32,
    in_force: Intervals,
    /// What a poll sequence is asking the peer to take note of.
    proposed: Option<Intervals>,
    owes_final: bool,
    /// The peer's last packet.
    remote: Control,
    heard: Option<Millis>,
    last_tx: Millis,
    next_tx: Millis,
    traffic: Traffic,
    /// What an operator has said of forwarding.
    forced: Option<bool>,
    is_forwarding: bool,
    flaps: u64,
    #[serde(skip)]
    rng: fastrand::Rng,
}

const SILENCE: Control = Control {
    diagnostic: Diagnostic::None,
    state: State::Down,
    poll: false,
    is_final: false,
    multiplier: 0,
    my_discriminator: 0,
    your_discriminator: 0,
    min_tx: 0,
    min_rx: 1,
};

impl Session {
    pub fn new(settings: Settings, seed: u64, now: Millis) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            in_force: Intervals {
                min_tx: settings.min_tx.max(SLOW_INTERVAL),
                min_rx: settings.min_rx,
            },
            settings,
            state: State::Down,
            diagnostic: Diagnostic::None,
            discriminator: rng.u32(1..),
            proposed: None,
            owes_final: false,
            remote: SILENCE,
            heard: None,
            last_tx: now,
            next_tx: now,
            traffic: Traffic::default(),
            forced: None,
            is_forwarding: false,
            flaps: 0,
            rng,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Takes effect at the next [`Self::run`].
    pub fn configure(&mut self, new: Settings, now: Millis) {
        let old = std::mem::replace(&mut self.settings, new.clone());
        if (old.min_rx, old.decay_min_rx) != (new.min_rx, new.decay_min_rx) {
            self.restart_decay(now);
        }
        if old.forwarding_if_rx != new.forwarding_if_rx {
            self.traffic.proves_until =
                if self.state == State::Up { self.proof_from(now) } else { 0 };
        }
        if (old.concatenated_path_down, old.multiplier)
            != (new.concatenated_path_down, new.multiplier)
        {
            self.next_tx = now;
        }
    }

    /// Overrules the protocol, or with `None` stops doing so.
    pub fn force(&mut self, forwarding: Option<bool>) {
        self.forced = forwarding;
    }

    /// Whether the link may carry traffic.
    pub fn is_forwarding(&self) -> bool {
        self.forced.unwrap_or(self.is_forwarding)
    }

    /// Returns whether the packet is for this session.
    pub fn receive(&mut self, packet: Control, now: Millis) -> bool {
        if ![0, self.discriminator].contains(&packet.your_discriminator) {
            return false;
        }
        let interval = self.tx_interval();
        (self.remote, self.heard) = (packet, Some(now));
        self.owes_final |= packet.poll;
        if packet.is_final {
            self.in_force = self.proposed.take().unwrap_or(self.in_force);
        }
        match (self.state, packet.state) {
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.diagnostic = Diagnostic::NeighbourDown;
                self.enter(State::Down, now);
            }
            (State::Down, State::Down) => self.enter(State::Init, now),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, now);
            }
            _ => {}
        }
        if self.tx_interval() < interval {
            self.next_tx = self.next_tx.min(self.last_tx + self.tx_interval());
        }
        true
    }

    /// Returns a frame to send, if one is due. `received` counts all packets of the port.
    pub fn run(&mut self, now: Millis, received: u64, port_mac: Mac) -> Option<Vec<u8>> {
        if self.expiry().is_some_and(|expiry| expiry <= now) {
            (self.diagnostic, self.remote) = (Diagnostic::Expired, SILENCE);
            self.enter(State::Down, now);
        }
        self.watch_traffic(now, received);
        self.negotiate(now);
        let works = self.works(now);
        if std::mem::replace(&mut self.is_forwarding, works) != works && self.forced.is_none() {
            self.flaps += 1;
        }
        let is_final = std::mem::take(&mut self.owes_final);
        if self.next_periodic().is_some_and(|due| due <= now) && !is_final {
            // The jitter of section 6.8.7.
            let percent = self.rng.u64(75..=if self.settings.multiplier == 1 { 90 } else { 100 });
            (self.last_tx, self.next_tx) = (now, now + (self.tx_interval() * percent / 100).max(1));
        } else if !is_final {
            return None;
        }
        Some(self.packet(is_final).to_frame(&self.addresses(port_mac)))
    }

    /// When [`Self::run`] next has work.
    pub fn deadline(&self, now: Millis) -> Millis {
        let proof = Some(self.traffic.proves_until).filter(|until| *until > now);
        let timers = [
            self.expiry(),
            self.next_periodic(),
            proof,
            self.may_decay().then_some(self.traffic.judged.0),
        ];
        timers.into_iter().flatten().fold(now + SLOW_INTERVAL, Millis::min)
    }

    fn enter(&mut self, state: State, now: Millis) {
        (self.state, self.next_tx) = (state, now);
        self.restart_decay(now);
    }

    fn tx_interval(&self) -> Millis {
        self.in_force.min_tx.max(self.remote.min_rx)
    }

    fn rx_interval(&self) -> Millis {
        self.in_force.min_rx.max(self.remote.min_tx)
    }

    /// A peer that asks for no packets gets none.
    fn next_periodic(&self) -> Option<Millis> {
        (self.remote.min_rx != 0).then_some(self.next_tx)
    }

    fn expiry(&self) -> Option<Millis> {
        // The peer may slow down as soon as it hears of a longer interval.
        let interval = self.rx_interval().max(self.proposed.map_or(0, |it| it.min_rx));
        let heard = self.heard.filter(|_| self.remote != SILENCE)?;
        Some(heard + interval * Millis::from(self.remote.multiplier))
    }

    /// Brings the intervals into line with the settings: while up, by a poll sequence.
    fn negotiate(&mut self, now: Millis) {
        let Settings { min_tx, min_rx, decay_min_rx, .. } = self.settings;
        if self.state != State::Up {
            (self.in_force, self.proposed) =
                (Intervals { min_tx: min_tx.max(SLOW_INTERVAL), min_rx }, None);
            return;
        }
        let wanted =
            Intervals { min_tx, min_rx: if self.traffic.is_idle { decay_min_rx } else { min_rx } };
        if self.proposed.is_none() && wanted != self.in_force {
            (self.proposed, self.next_tx) = (Some(wanted), now);
        }
    }

    fn may_decay(&self) -> bool {
        self.state == State::Up && self.settings.decay_min_rx > self.settings.min_rx
    }

    fn decay_window(&self) -> Millis {
        self.settings.decay_min_rx.max(TRAFFIC_WINDOW)
    }

    fn restart_decay(&mut self, now: Millis) {
        self.traffic.is_idle = false;
        self.traffic.judged = (now + self.decay_window(), self.traffic.packets);
    }

    fn proof_from(&self, now: Millis) -> Millis {
        now + (self.rx_interval() * Millis::from(self.settings.multiplier)).max(TRAFFIC_WINDOW)
    }

    fn watch_traffic(&mut self, now: Millis, received: u64) {
        if std::mem::replace(&mut self.traffic.packets, received) != received
            && self.settings.forwarding_if_rx
        {
            self.traffic.proves_until = self.proof_from(now);
        }
        let (due, before) = self.traffic.judged;
        if self.may_decay() && due <= now {
            // The peer's control packets are among those counted.
            let control_packets = 2 * (self.decay_window() / self.in_force.min_rx + 1);
            self.restart_decay(now);
            self.traffic.is_idle = received.saturating_sub(before) <= control_packets;
        }
    }

    fn works(&self, now: Millis) -> bool {
        use Diagnostic::{ConcatenatedPathDown, PathDown, ReversePathDown};
        let grace = MAX_SILENT_INTERVALS * self.settings.min_rx;
        let has_traffic = self.settings.forwarding_if_rx
            && now < self.traffic.proves_until
            && self.heard.is_some_and(|heard| now < heard + grace);
        (self.state == State::Up || has_traffic)
            && !matches!(self.remote.diagnostic, PathDown | ConcatenatedPathDown | ReversePathDown)
    }

    fn packet(&self, is_final: bool) -> Control {
        let Intervals { min_tx, min_rx } = self.proposed.unwrap_or(self.in_force);
        Control {
            diagnostic: match self.settings.concatenated_path_down {
                true => Diagnostic::ConcatenatedPathDown,
                false => self.diagnostic,
            },
            state: self.state,
            poll: self.proposed.is_some() && !is_final,
            is_final,
            multiplier: self.settings.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.my_discriminator,
            min_tx,
            min_rx,
        }
    }

    fn addresses(&self, port_mac: Mac) -> Addresses {
        let Settings { source_mac, destination_mac, source_ip, destination_ip, .. } = self.settings;
        Addresses {
            macs: (
                source_mac.unwrap_or(port_mac),
                destination_mac.unwrap_or(DEFAULT_DESTINATION_MAC),
            ),
            ips: (source_ip.unwrap_or(DEFAULT_IPS.0), destination_ip.unwrap_or(DEFAULT_IPS.1)),
            source_port: self.discriminator.low::<u16>() | 0xc000,
        }
    }
}
