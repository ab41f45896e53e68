//! One sending socket, which takes many outer packets with each system call.
//!
//! UDP datagrams of one size go as a *train*: one message that Linux or the NIC cuts up again
//! (`UDP_SEGMENT`), and that crosses the host's stack only once. Linux takes no train without
//! checksums or under IPsec, so those datagrams go as separate messages of one `sendmmsg`.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};

use flow::Narrow;
use libc::c_int;
use nix::sys::socket::{self, SockaddrStorage};
use packet::DropReason;
use packet::layers::IPV6_LEN;
use packet::layout::protocol;
use tunnel::IpHeader;

use super::{BUFFER_SIZE, UDP_HEADER};
use crate::linux::datagrams::{self, Controls};
use crate::linux::{drop_reason, sockopt};
use crate::tunnels::{open_socket, unspecified};
use crate::vnet::OffloadCapabilities;

/// A train has one IP header, whose length must cover it.
const MAX_TRAIN_BYTES: usize = u16::MAX as usize - IPV6_LEN - UDP_HEADER;
const MAX_TRAIN_DATAGRAMS: usize = 64;

pub(super) struct Sender {
    fd: OwnedFd,
    ipv6: bool,
    pub port: u16,
    /// As they were last set.
    options: Options,
    sends_trains: bool,
}

/// What Linux takes only as options of a socket, and not with each packet.
#[derive(Clone, Copy)]
struct Options {
    mark: u32,
    mtu_discovery: c_int,
    omits_checksum: bool,
}

/// All of an outer packet but its payload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Envelope {
    /// An unspecified source lets the route choose.
    pub ip: IpHeader,
    pub flow_label: u32,
    pub port: u16,
    pub mark: u32,
    pub omits_checksum: bool,
}

/// Is told of each payload, by its index, whether the host has taken it.
pub(super) type Report<'a> = &'a mut dyn FnMut(Range<usize>, Result<(), DropReason>);

impl Envelope {
    fn destination(&self) -> SocketAddr {
        match self.ip.destination {
            IpAddr::V6(to) => SocketAddrV6::new(to, self.port, self.flow_label.to_be(), 0).into(),
            to => SocketAddr::new(to, self.port),
        }
    }

    fn controls(&self) -> Controls {
        let (mut controls, tos, ttl) =
            (Controls::default(), c_int::from(self.ip.tos), c_int::from(self.ip.ttl));
        match self.ip.source {
            IpAddr::V4(source) => {
                // An `in_pktinfo`: any device, the source, and an address that is not used.
                controls.push(libc::SOL_IP, libc::IP_PKTINFO, &[[0; 4], source.octets(), [0; 4]]);
                controls.push(libc::SOL_IP, libc::IP_TOS, &tos);
                controls.push(libc::SOL_IP, libc::IP_TTL, &ttl);
            }
            IpAddr::V6(source) => {
                // An `in6_pktinfo`: the source, and any device.
                let mut info = [0_u8; 20];
                info[..16].copy_from_slice(&source.octets());
                controls.push(libc::SOL_IPV6, libc::IPV6_PKTINFO, &info);
                controls.push(libc::SOL_IPV6, libc::IPV6_TCLASS, &tos);
                controls.push(libc::SOL_IPV6, libc::IPV6_HOPLIMIT, &ttl);
            }
        }
        controls
    }

    fn options(&self, is_train: bool) -> Options {
        let mtu_discovery = match (self.ip.dont_fragment, is_train) {
            (false, _) => libc::IP_PMTUDISC_DONT,
            // In this mode a packet that is too long all the same is fragmented, and not lost.
            (true, false) => libc::IP_PMTUDISC_WANT,
            // That one would take the whole train for too long, and leave DF clear.
            (true, true) => libc::IP_PMTUDISC_DO,
        };
        Options { mark: self.mark, mtu_discovery, omits_checksum: self.omits_checksum }
    }
}

impl Sender {
    /// Takes any UDP port if `wanted` is zero or in use.
    pub fn open(ipv6: bool, protocol: u8, wanted: u16) -> io::Result<Self> {
        let fd = open_socket(ipv6, protocol)?;
        let mtu_discovery = libc::IP_PMTUDISC_DONT;
        // Nothing is ever read from it.
        sockopt::RCVBUF.set(&fd, 0)?;
        sockopt::grow_send_buffer(&fd, BUFFER_SIZE)?;
        match ipv6 {
            true => sockopt::IPV6_FLOWINFO_SEND.set(&fd, 1)?,
            false => sockopt::IP_MTU_DISCOVER.set(&fd, mtu_discovery)?,
        }
        let mut port = 0;
        if protocol == protocol::UDP {
            let bind = |port| {
                socket::bind(
                    fd.as_raw_fd(),
                    &SockaddrStorage::from(SocketAddr::new(unspecified(ipv6), port)),
                )
            };
            // The daemon that this one takes over from has the same ports.
            socket::setsockopt(&fd, socket::sockopt::ReuseAddr, &(wanted != 0))?;
            bind(wanted).or_else(|_| bind(0))?;
            let bound = socket::getsockname::<SockaddrStorage>(fd.as_raw_fd())?;
            port = super::socket_address(&bound).map_or(0, |bound| bound.port());
        }
        // A veth passes a train on whole, and the packet sockets of older kernels drop it.
        let sends_trains = protocol == protocol::UDP && OffloadCapabilities::of_kernel().udp;
        let options = Options { mark: 0, mtu_discovery, omits_checksum: false };
        Ok(Self { fd, ipv6, port, options, sends_trains })
    }

    fn set(&mut self, wanted: Options) -> io::Result<()> {
        let Self { fd, ipv6, options, .. } = self;
        if options.mark != wanted.mark {
            sockopt::MARK.set(&*fd, wanted.mark)?;
            options.mark = wanted.mark;
        }
        if options.mtu_discovery != wanted.mtu_discovery {
            sockopt::IP_MTU_DISCOVER.set(&*fd, wanted.mtu_discovery)?;
            options.mtu_discovery = wanted.mtu_discovery;
        }
        if options.omits_checksum != wanted.omits_checksum {
            let option = if *ipv6 { sockopt::UDP_NO_CHECK6_TX } else { sockopt::NO_CHECK };
            option.set(&*fd, i32::from(wanted.omits_checksum))?;
            options.omits_checksum = wanted.omits_checksum;
        }
        Ok(())
    }

    /// Sends a packet for each payload, in order.
    pub fn send(&mut self, envelope: &Envelope, payloads: &[IoSlice], report: Report) {
        // The payloads from `unsent` to `next` have made no train, and go together.
        let (mut unsent, mut next) = (0, 0);
        while self.sends_trains && !envelope.omits_checksum && next < payloads.len() {
            let train = next..next + train_len(&payloads[next..]);
            next = train.end;
            if train.len() == 1 {
                continue;
            }
            self.send_separately(envelope, payloads, unsent..train.start, report);
            unsent = train.start;
            match self.send_train(envelope, &payloads[train.clone()]) {
                Err(error) if may_concern_only_trains(&error) => break,
                result => report(train, result.map_err(|error| reason(&error))),
            }
            unsent = next;
        }
        self.send_separately(envelope, payloads, unsent..payloads.len(), report);
    }

    fn send_train(&mut self, envelope: &Envelope, train: &[IoSlice]) -> io::Result<()> {
        self.set(envelope.options(true))?;
        let mut controls = envelope.controls();
        controls.push(libc::SOL_UDP, libc::UDP_SEGMENT, &train[0].len().narrow::<u16>());
        datagrams::send(&self.fd, envelope.destination(), &controls, [train].into_iter()).map(drop)
    }

    /// Linux stops at a packet that it refuses, and gives the reason only if that is the first of
    /// the call. So the next call starts with that packet.
    fn send_separately(
        &mut self,
        envelope: &Envelope,
        payloads: &[IoSlice],
        mut left: Range<usize>,
        report: Report,
    ) {
        let mut envelope = *envelope;
        while !left.is_empty() {
            let (to, messages) = (envelope.destination(), payloads[left.clone()].chunks(1));
            let sent = self
                .set(envelope.options(false))
                .and_then(|()| datagrams::send(&self.fd, to, &envelope.controls(), messages));
            let (count, outcome) = match sent {
                Ok(count) => (count, Ok(())),
                // While any program leases a label, Linux allows no others. It then chooses its own.
                Err(error)
                    if error.raw_os_error() == Some(libc::EINVAL) && envelope.flow_label != 0 =>
                {
                    envelope.flow_label = 0;
                    continue;
                }
                Err(error) => (1, Err(reason(&error))),
            };
            report(left.start..left.start + count, outcome);
            left.start += count;
        }
    }
}

/// How many of the first payloads make one train: all of one size, but for a shorter last one.
fn train_len(payloads: &[IoSlice]) -> usize {
    let size = payloads[0].len();
    let most = MAX_TRAIN_BYTES.checked_div(size).unwrap_or(1).clamp(1, MAX_TRAIN_DATAGRAMS);
    let payloads = &payloads[..most.min(payloads.len())];
    let equal = payloads.iter().take_while(|payload| payload.len() == size).count();
    equal + usize::from(payloads.get(equal).is_some_and(|last| (1..size).contains(&last.len())))
}

/// Linux refuses a train under IPsec, if its datagrams need fragmenting, and before 6.11 on a
/// device without checksum offload.
fn may_concern_only_trains(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE))
}

fn reason(error: &io::Error) -> DropReason {
    match error.raw_os_error() {
        // The last two stand for `prohibit` and `blackhole`.
        Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EACCES | libc::EINVAL) => {
            DropReason::NoRoute
        }
        Some(libc::EPERM) => DropReason::HostPolicy,
        _ => drop_reason(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_train_ends_at_another_size_or_at_its_limits() {
        let len_of = |sizes: &[usize]| {
            train_len(&Vec::from_iter(sizes.iter().map(|size| IoSlice::new(&[0; 65_500][..*size]))))
        };
        assert_eq!(len_of(&[9, 9, 5, 5]), 3);
        assert_eq!(len_of(&[9, 9, 10]), 2);
        assert_eq!([len_of(&[9, 0]), len_of(&[0, 0]), len_of(&[65_500, 1])], [1; 3]);
        assert_eq!([len_of(&[9; 70]), len_of(&[1472; 64])], [64, 44]);
    }
}
