//! The sockets through which tunnels send.
//!
//! A UDP tunnel needs real UDP sockets. Linux looks up the route and the IPsec policy of a raw
//! socket's packet without its ports, so a rule or a policy that names one would be passed by. A
//! socket has only one source port, so flows are spread over many sockets.

use std::io::{self, IoSlice};

use flow::Narrow;
use packet::DropReason;
use packet::layout::protocol;
use parking_lot::{Mutex, RwLock};
use tunnel::SourcePorts;

use super::sender::{Envelope, Report, Sender};

/// For each address family. GRE has no ports, and needs several only for the sake of threads.
const UDP_SOCKETS: u16 = 64;
const GRE_SOCKETS: u16 = 4;

/// All threads share them, so that a flow keeps its source port when its queue moves.
pub struct Senders {
    pub(super) protocol: u8,
    /// For IPv4, and for IPv6.
    pools: [RwLock<Pool>; 2],
}

#[derive(Default)]
struct Pool {
    sockets: Vec<Mutex<Sender>>,
    /// What the sockets were opened for. None if some are missing.
    range: Option<SourcePorts>,
}

impl Senders {
    /// It has no sockets until it is [opened](Self::open).
    pub fn new(protocol: u8) -> Self {
        Self { protocol, pools: Default::default() }
    }

    /// Opens the sockets, unless they are open for this range of source ports. After a failure
    /// the earlier ones stay.
    pub fn open(&self, range: SourcePorts) -> io::Result<()> {
        for (pool, ipv6) in self.pools.iter().zip([false, true]) {
            if pool.read().range == Some(range) {
                continue;
            }
            let sockets = match self.open_pool(ipv6, range) {
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => Vec::new(),
                result => result?,
            };
            let _old = std::mem::replace(&mut *pool.write(), Pool { sockets, range: Some(range) });
        }
        Ok(())
    }

    fn open_pool(&self, ipv6: bool, range: SourcePorts) -> io::Result<Vec<Mutex<Sender>>> {
        let span = u32::from(range.max - range.min) + 1;
        let count = if self.protocol == protocol::UDP {
            span.min(UDP_SOCKETS.into())
        } else {
            GRE_SOCKETS.into()
        };
        // By default the kernel chooses, since it knows which ports are reserved.
        let is_default = range == SourcePorts::default();
        let port = |index: u32| {
            if is_default { 0 } else { range.min + (index * span / count).narrow::<u16>() }
        };
        (0..count)
            .map(|index| Sender::open(ipv6, self.protocol, port(index)).map(Mutex::new))
            .collect()
    }

    /// Closes any socket that has this UDP port, so that a tunnel can listen there.
    pub(super) fn vacate(&self, port: u16) {
        for pool in &self.pools {
            if pool.read().sockets.iter().any(|socket| socket.lock().port == port) {
                let mut pool = pool.write();
                pool.sockets.retain(|socket| socket.lock().port != port);
                pool.range = None;
            }
        }
    }

    /// The same `choice` leads to the same socket.
    pub(super) fn send(
        &self,
        choice: usize,
        envelope: &Envelope,
        payloads: &[IoSlice],
        report: Report,
    ) {
        let pool = self.pools[usize::from(envelope.ip.destination.is_ipv6())].read();
        match choice.checked_rem(pool.sockets.len()) {
            Some(index) => pool.sockets[index].lock().send(envelope, payloads, report),
            None => report(0..payloads.len(), Err(DropReason::LinkDown)),
        }
    }
}
