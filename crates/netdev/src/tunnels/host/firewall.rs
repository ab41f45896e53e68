//! Whether the host has a firewall for its own IP packets.

use std::{fs, io};

use super::if_supported;
use crate::linux::netlink::{attribute, exchange};

const GET_CHAINS: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN) as u16;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_USE: u16 = 6;
const NFTA_HOOK_HOOKNUM: u16 = 1;

pub fn has_firewall() -> io::Result<bool> {
    let chains = exchange(libc::NETLINK_NETFILTER, GET_CHAINS, libc::NLM_F_DUMP, &[0; 4], &[]);
    Ok(if_supported(chains)?.iter().any(|chain| filters_own_packets(chain))
        || has_legacy_firewall()?)
}

/// Whether an nftables chain sees what the host sends or receives, and has a rule or drops.
fn filters_own_packets(chain: &[u8]) -> bool {
    let Some(([family, ..], rest)) = chain.split_first_chunk::<4>() else { return false };
    let number =
        |bytes, wanted| attribute(bytes, wanted)?.first_chunk().copied().map(i32::from_be_bytes);
    let hook = attribute(rest, NFTA_CHAIN_HOOK).and_then(|hook| number(hook, NFTA_HOOK_HOOKNUM));
    matches!((*family).into(), libc::NFPROTO_INET | libc::NFPROTO_IPV4 | libc::NFPROTO_IPV6)
        && hook.is_some_and(|hook| hook != libc::NF_INET_FORWARD)
        && (number(rest, NFTA_CHAIN_USE), number(rest, NFTA_CHAIN_POLICY))
            != (Some(0), Some(libc::NF_ACCEPT))
}

/// Whether `iptables-legacy` has a table. No notification tells of a new one.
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
