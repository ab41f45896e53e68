//! Keeps a pool's memory on the NUMA node of the devices that fill it.

use std::fs;
use std::sync::LazyLock;

/// Linux has no more nodes than this.
const MAX_NODES: usize = 1024;

/// The node to take buffers from for a device on node `device`. With `None` any memory will do.
pub fn node_for(device: Option<u32>) -> Option<u32> {
    static WITH_MEMORY: LazyLock<String> = LazyLock::new(|| {
        fs::read_to_string("/sys/devices/system/node/has_memory").unwrap_or_default()
    });
    choose(device, &WITH_MEMORY)
}

/// `with_memory` lists nodes as sysfs does, as in `0-1,4`. Pools of their own would only keep devices
/// apart if the machine has one node, or if theirs has no memory.
fn choose(device: Option<u32>, with_memory: &str) -> Option<u32> {
    let ranges = with_memory.trim().split(',').filter_map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse::<u32>().ok()?..=last.parse().ok()?)
    });
    let nodes = Vec::from_iter(ranges.flatten().take(MAX_NODES));
    device.filter(|node| nodes.len() > 1 && nodes.contains(node))
}

/// Has the untouched pages of a mapping come from `node`, or from elsewhere once that is full.
/// A refusal, as in a container, costs only speed.
pub(crate) fn prefer(node: u32, start: *mut u8, len: usize) {
    const MPOL_PREFERRED: usize = 1;
    let mut mask = [0_u64; MAX_NODES / 64];
    let Some(word) = mask.get_mut(node as usize / 64) else { return };
    *word = 1 << (node % 64);
    // SAFETY: a policy changes no memory's contents. The kernel reads one bit fewer than it is told.
    unsafe {
        libc::syscall(libc::SYS_mbind, start, len, MPOL_PREFERRED, &mask, MAX_NODES + 1, 0_usize)
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_gets_its_own_node_only_where_there_is_a_choice() {
        for (device, with_memory, node) in [
            (Some(1), "0-1\n", Some(1)),
            (Some(4), "0,4-5\n", Some(4)),
            (Some(0), "0\n", None),
            (Some(1), "0,2\n", None),
            (None, "0-3\n", None),
            (Some(0), "", None),
        ] {
            assert_eq!(choose(device, with_memory), node, "{device:?} of {with_memory}");
        }
    }
}
