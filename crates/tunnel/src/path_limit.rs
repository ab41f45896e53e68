//! The MTU of a tunnel's path, and where the errors about it go.

/// What a tunnel's path takes, and what may be done to a packet that is longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PathLimit {
    pub mtu: u16,
    /// Frames must arrive unchanged, as for ERSPAN, so they are never segmented or fragmented
    /// inside the tunnel.
    pub keeps_frames: bool,
    /// None if the packet's sender must not get an error.
    pub errors: Option<ReturnPath>,
}

/// How an ICMP error enters the switch, as if it had come out of the tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReturnPath {
    /// The datapath port that the tunnel shares.
    pub port: u16,
    /// The key that the tunnel receives.
    pub key: u64,
}
