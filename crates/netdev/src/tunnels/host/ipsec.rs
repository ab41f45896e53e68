//! The host's IPsec policies, as `ip xfrm policy` shows them.

use std::io;

use netlink_packet_core::{NLM_F_DUMP, parse_ip};
use netlink_sys::protocols::NETLINK_XFRM;
use tunnel::{IpsecPolicies, Masked, Prefix, Selector};
use zerocopy::FromBytes;
use zerocopy::network_endian::U16;

use super::errors::if_supported;
use crate::linux::netlink::{Message, Socket};
use crate::tunnels::unspecified;

pub(super) const XFRM_MSG_NEWPOLICY: u16 = 0x13;
const XFRM_MSG_GETPOLICY: u16 = 0x15;
pub(super) const XFRM_MSG_UPDPOLICY: u16 = 0x19;
/// Also the notification of a new default.
pub(super) const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRMA_TMPL: u16 = 5;
const XFRMA_MARK: u16 = 21;
const XFRMA_IF_ID: u16 = 31;
const DIRECTION_IN: u8 = 0;
const DIRECTION_OUT: u8 = 1;
/// As a policy's action, and as the default for packets that no policy matches.
const BLOCK: u8 = 1;

/// Linux's `xfrm_userpolicy_info`. Pairs have the destination first.
#[derive(FromBytes)]
#[repr(C)]
struct Policy {
    addresses: [[u8; 16]; 2],
    /// Each a value and its mask.
    ports: [[U16; 2]; 2],
    family: u16,
    prefix_lens: [u8; 2],
    protocol: u8,
    _device_and_user: [u32; 2],
    _lifetimes: [u64; 12],
    _priority_and_index: [u32; 2],
    direction: u8,
    action: u8,
}

const _: () = assert!(size_of::<Policy>() == 168);

pub fn ipsec_policies() -> io::Result<IpsecPolicies> {
    let ask = |kind, flags, head: &[u8]| {
        if_supported(
            Socket::open(NETLINK_XFRM)
                .and_then(|it| it.request(Message::new(kind, head, &[]), flags)),
        )
    };
    let mut policies = IpsecPolicies::default();
    for reply in ask(XFRM_MSG_GETPOLICY, NLM_F_DUMP, &[])? {
        match read_policy(&reply) {
            Some((DIRECTION_IN, selector)) => policies.inbound.insert(selector),
            Some((DIRECTION_OUT, selector)) => policies.outbound.insert(selector),
            _ => {}
        }
    }
    if let Some(&[inbound, _forwarded, outbound, ..]) =
        ask(XFRM_MSG_GETDEFAULT, 0, &[0; 4])?.last().map(|reply| &reply.body[..])
    {
        for (default, selectors) in
            [(inbound, &mut policies.inbound), (outbound, &mut policies.outbound)]
        {
            if default == BLOCK {
                [false, true].into_iter().for_each(|ipv6| selectors.insert(everything(ipv6)));
            }
        }
    }
    Ok(policies)
}

/// A policy's direction and selector. None if it lets packets pass as they are, or is for those of
/// an xfrm device, which only a route can lead to.
fn read_policy(reply: &Message) -> Option<(u8, Selector)> {
    let (policy, _) = Policy::read_from_prefix(&reply.body).ok()?;
    let attributes = reply.attributes(size_of::<Policy>());
    let has_effect = policy.action == BLOCK || attributes.has(XFRMA_TMPL);
    if !has_effect || attributes.u32(XFRMA_IF_ID).is_some_and(|id| id != 0) {
        return None;
    }
    let len = if i32::from(policy.family) == libc::AF_INET6 { 16 } else { 4 };
    let prefix = |end: usize| {
        let address = parse_ip(&policy.addresses[end][..len]).ok()?;
        Some(Prefix { address, len: policy.prefix_lens[end].into() })
    };
    let port = |end: usize| {
        let [value, mask] = policy.ports[end].map(|half| half.get().into());
        Masked { value, mask }
    };
    let mark = attributes.get(XFRMA_MARK).and_then(|mark| <[u32; 2]>::read_from_bytes(mark).ok());
    let [remote, local] = if policy.direction == DIRECTION_OUT { [0, 1] } else { [1, 0] };
    let selector = Selector {
        local: prefix(local)?,
        remote: prefix(remote)?,
        protocol: policy.protocol,
        ports: [port(1), port(0)],
        mark: mark.map(|[value, mask]| Masked { value, mask }).unwrap_or_default(),
    };
    Some((policy.direction, selector))
}

fn everything(ipv6: bool) -> Selector {
    let (any, [port, mark]) =
        (Prefix { address: unspecified(ipv6), len: 0 }, [Masked::default(); 2]);
    Selector { local: any, remote: any, protocol: 0, ports: [port; 2], mark }
}
