//! The port types, and the protocols that they speak.

/// GRE's IP protocol number.
pub const GRE: u8 = packet::layout::protocol::GRE;
/// What follows the IPv6 header of an SRv6 packet: a routing header.
pub const SRV6: u8 = packet::layout::protocol::ROUTING;

macro_rules! kinds {
    ($($variant:ident $name:literal $shared:literal $port:literal $number:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum Kind {
            $($variant,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            fn shared_stem(self) -> &'static str {
                match self { $(Self::$variant => $shared,)* }
            }

            /// Zero if there is none.
            pub fn default_port(self) -> u16 {
                match self { $(Self::$variant => $port,)* }
            }

            /// What datapath actions call it.
            pub fn number(self) -> u8 {
                match self { $(Self::$variant => $number,)* }
            }
        }
    };
}

kinds! {
    BareUdp "bareudp" "udp" 0 111,
    Erspan "erspan" "erspan" 0 107,
    Geneve "geneve" "genev" 6081 5,
    Gre "gre" "gre" 0 3,
    Gtpu "gtpu" "gtpu" 2152 110,
    Ip6Erspan "ip6erspan" "ip6erspan" 0 108,
    Ip6Gre "ip6gre" "ip6gre" 0 109,
    Srv6 "srv6" "srv6" 0 112,
    Vxlan "vxlan" "vxlan" 4789 4,
}

impl Kind {
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.name() == name)
    }

    pub fn is_erspan(self) -> bool {
        matches!(self, Self::Erspan | Self::Ip6Erspan)
    }

    pub fn is_udp(self) -> bool {
        matches!(self, Self::BareUdp | Self::Geneve | Self::Gtpu | Self::Vxlan)
    }

    /// The name of the datapath port that all such tunnels on one UDP port share.
    pub fn shared_name(self, port: u16) -> String {
        let stem = self.shared_stem();
        if self.is_udp() { format!("{stem}_sys_{port}") } else { format!("{stem}_sys") }
    }
}

/// The payload of a bareudp tunnel. It has no header that names the type, so the port's options do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum BarePayload {
    /// IPv4 or IPv6.
    Ip,
    /// Unicast or multicast.
    Mpls,
    EthType(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Protocol {
    /// With ERSPAN.
    Gre,
    Vxlan,
    Geneve,
    Gtpu,
    Bare(BarePayload),
    Srv6,
}

/// The packets that a group of tunnels receives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Listener {
    pub protocol: Protocol,
    /// The UDP port; zero for GRE and SRv6.
    pub port: u16,
}

impl Listener {
    pub fn ip_protocol(self) -> u8 {
        match self.protocol {
            Protocol::Gre => GRE,
            Protocol::Srv6 => SRV6,
            _ => packet::layout::protocol::UDP,
        }
    }

    /// Whether both would get the same packets from the host's stack.
    pub fn competes_with(self, other: Self) -> bool {
        (self.ip_protocol(), self.port) == (other.ip_protocol(), other.port)
    }
}
