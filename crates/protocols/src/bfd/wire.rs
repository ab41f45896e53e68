//! The BFD control packet, in UDP over IPv4 (RFC 5881).

use std::net::Ipv4Addr;

use etherparse::{
    IpDscp, IpHeaders, IpNumber, Ipv4Header, NetSlice, PacketBuilder, SlicedPacket, TransportSlice,
};
use flow::{Narrow, named_enum};
use serde::{Deserialize, Serialize};

use crate::{Mac, Millis};

pub const UDP_PORT: u16 = 3784;
const LEN: usize = 24;
const VERSION: u8 = 1;
/// A packet that arrives with this TTL cannot have crossed a router (RFC 5881, section 5).
const TTL: u8 = 255;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATED: u8 = 0x04;
const MULTIPOINT: u8 = 0x01;

named_enum! {
    #[derive(Serialize, Deserialize)]
    pub enum State: u8 {
        Down = 1 => "down",
        AdminDown = 0 => "admin_down",
        Init = 2 => "init",
        Up = 3 => "up",
    }
}

named_enum! {
    /// Why a session last changed its state.
    #[derive(Serialize, Deserialize)]
    pub enum Diagnostic: u8 {
        None = 0 => "No Diagnostic",
        Expired = 1 => "Control Detection Time Expired",
        EchoFailed = 2 => "Echo Function Failed",
        NeighbourDown = 3 => "Neighbor Signaled Session Down",
        ForwardingReset = 4 => "Forwarding Plane Reset",
        PathDown = 5 => "Path Down",
        ConcatenatedPathDown = 6 => "Concatenated Path Down",
        AdminDown = 7 => "Administratively Down",
        ReversePathDown = 8 => "Reverse Concatenated Path Down",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Control {
    pub diagnostic: Diagnostic,
    pub state: State,
    pub poll: bool,
    pub is_final: bool,
    pub multiplier: u8,
    pub my_discriminator: u32,
    pub your_discriminator: u32,
    pub min_tx: Millis,
    pub min_rx: Millis,
}

/// Each pair is a source and a destination.
pub struct Addresses {
    pub macs: (Mac, Mac),
    pub ips: (Ipv4Addr, Ipv4Addr),
    pub source_port: u16,
}

impl Control {
    /// None for a frame that section 6.8.6 of RFC 5880 discards, whatever the session's state.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let (NetSlice::Ipv4(ip), TransportSlice::Udp(udp)) = (packet.net?, packet.transport?)
        else {
            return None;
        };
        let bytes: &[u8; LEN] = udp.payload().first_chunk()?;
        let [first, flags, multiplier, len] = bytes.as_chunks().0[0];
        let word = |index: usize| u32::from_be_bytes(bytes.as_chunks().0[index]);
        let control = Self {
            diagnostic: (first & 0x1f).try_into().unwrap_or_default(),
            state: (flags >> 6).try_into().ok()?,
            poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            multiplier,
            my_discriminator: word(1),
            your_discriminator: word(2),
            min_tx: word(3).div_ceil(1000).into(),
            min_rx: word(4).div_ceil(1000).into(),
        };
        let is_sound = ip.header().ttl() == TTL
            && first >> 5 == VERSION
            && (LEN..=udp.payload().len()).contains(&len.into())
            && flags & (AUTHENTICATED | MULTIPOINT) == 0
            && multiplier != 0
            && control.my_discriminator != 0
            && (control.your_discriminator != 0
                || matches!(control.state, State::Down | State::AdminDown));
        is_sound.then_some(control)
    }

    pub fn to_frame(self, to: &Addresses) -> Vec<u8> {
        let flags = (self.state as u8) << 6
            | (u8::from(self.poll) * POLL)
            | (u8::from(self.is_final) * FINAL);
        let micros = |time: Millis| u32::try_from(time * 1000).unwrap_or(u32::MAX);
        let words = [
            self.my_discriminator,
            self.your_discriminator,
            micros(self.min_tx),
            micros(self.min_rx),
            0,
        ];
        let mut payload =
            vec![VERSION << 5 | self.diagnostic as u8, flags, self.multiplier, LEN.narrow::<u8>()];
        payload.extend(words.into_iter().flat_map(u32::to_be_bytes));
        let ip = Ipv4Header {
            dscp: IpDscp::CS6,
            time_to_live: TTL,
            protocol: IpNumber::UDP,
            source: to.ips.0.octets(),
            destination: to.ips.1.octets(),
            ..Ipv4Header::default()
        };
        let builder = PacketBuilder::ethernet2(to.macs.0, to.macs.1)
            .ip(IpHeaders::Ipv4(ip, Default::default()))
            .udp(to.source_port, UDP_PORT);
        let mut frame = Vec::new();
        builder.write(&mut frame, &payload).expect("a short payload fits in memory");
        frame
    }

    pub(super) fn flags(&self) -> &'static str {
        match (self.poll, self.is_final) {
            (false, false) => "none",
            (true, false) => "poll",
            (false, true) => "final",
            (true, true) => "final poll",
        }
    }
}
