//! Why a flow stays with the poll-mode threads.

/// Each reads as the end of "Not offloaded: ...".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("offload is off")]
    Off,
    #[error("the kernel does not have the input port's frames")]
    InPort,
    #[error("the kernel cannot send from the input port to the output port")]
    OutPort,
    #[error("the output port is down")]
    PortDown,
    #[error("a port has policing or QoS")]
    RateLimit,
    #[error("a capture listens on a port")]
    Capture,
    #[error("the kernel's program does not parse such a packet")]
    Packet,
    #[error("the packet changes what the switch has learned")]
    Learns,
    #[error("the packet is copied, as for a flood or a mirror")]
    Copies,
    #[error("the kernel's program has no {0}")]
    Action(&'static str),
    #[error("the packet is not a plain one of an established TCP or UDP connection")]
    Connection,
    #[error("the kernel's program handles no tunnel {0}")]
    Tunnel(&'static str),
    #[error("the host's stack must see the tunnel's packets, or its route is not known yet")]
    HostStack,
    #[error("there is no stamp device for the tunnel's checksum")]
    NoStampDevice,
    #[error("the packet takes too many passes")]
    TooManyPasses,
    #[error("there is no room for it now")]
    NoRoom,
    #[error("it is in the kernel already, or has only just left")]
    Exists,
}
