//! Whether the host has a firewall for its own IP packets.

use std::{fs, io};

use netlink_packet_core::{NLM_F_DUMP, parse_i32_be};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::errors::if_supported;
use crate::linux::netlink::{Message, Socket};
use crate::linux::nfnetlink::{
    self, CHAIN_HOOK, CHAIN_POLICY, CHAIN_USE, Command, FAMILY_ANY, HOOK_NUMBER, TABLE,
};
use crate::shield;

pub fn has_firewall() -> io::Result<bool> {
    let request = nfnetlink::request(Command::GetChain, FAMILY_ANY, &[]);
    let chains = Socket::open(NETLINK_NETFILTER).and_then(|it| it.request(request, NLM_F_DUMP));
    Ok(if_supported(chains)?.iter().any(filters_own_packets) || has_legacy_firewall()?)
}

/// Whether an nftables chain sees what the host sends or receives, and has a rule or drops. A shield's
/// chain drops only what has arrived on a port.
fn filters_own_packets(message: &Message) -> bool {
    let (family, chain) = nfnetlink::object(message);
    let hook = chain.nested(CHAIN_HOOK).and_then(|hook| hook.parse(HOOK_NUMBER, parse_i32_be));
    matches!(family.into(), libc::NFPROTO_INET | libc::NFPROTO_IPV4 | libc::NFPROTO_IPV6)
        && !chain.text(TABLE).is_some_and(|table| table.starts_with(shield::TABLE_PREFIX))
        && hook.is_some_and(|hook| hook != libc::NF_INET_FORWARD)
        && (chain.u32_be(CHAIN_USE), chain.parse(CHAIN_POLICY, parse_i32_be))
            != (Some(0), Some(libc::NF_ACCEPT))
}

/// Whether `iptables-legacy` has a table. No notification reports a new one.
pub fn has_legacy_firewall() -> io::Result<bool> {
    let has_table = |list| match fs::read(format!("/proc/thread-self/net/{list}_tables_names")) {
        Ok(names) => Ok(!names.is_empty()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        // Only root may read the list, so another user must assume that there is one.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(true),
        Err(error) => Err(error),
    };
    Ok(has_table("ip")? || has_table("ip6")?)
}
