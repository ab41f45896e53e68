//! What the daemon may do: its capabilities, and how much memory it may lock.

use caps::Capability::{self, *};
use netdev::capabilities::locked_bytes;

use super::facts::Facts;
use super::finding::{Finding, Grade};

const NEEDED: [(Capability, Grade, &str); 5] = [
    (CAP_NET_ADMIN, Grade::Fail, "taps, veths, link settings and attaching XDP"),
    (CAP_NET_RAW, Grade::Fail, "system, internal and afxdp ports, and tunnels"),
    (CAP_BPF, Grade::Warn, "loading the XDP and offload programs"),
    (CAP_NET_BROADCAST, Grade::Warn, "following devices into other namespaces"),
    (CAP_NET_BIND_SERVICE, Grade::Note, "listening below port 1024"),
];

pub fn has(facts: &Facts, capability: Capability) -> bool {
    facts.capabilities & capability.bitmask() != 0
        || capability == CAP_BPF && has(facts, CAP_SYS_ADMIN)
}

pub fn judge_capabilities(facts: &Facts) -> Vec<Finding> {
    let judge = |(capability, grade, purpose)| match has(facts, capability) {
        true => Finding::ok(format_args!("{capability}, for {purpose}")),
        false => Finding::new(
            grade,
            format_args!("no {capability}, which is for {purpose}"),
            format_args!("start the daemon as root, or grant its unit or container {capability}"),
        ),
    };
    NEEDED.into_iter().map(judge).collect()
}

pub fn judge_locked_memory(facts: &Facts) -> Finding {
    let limit = match facts.locked_memory_limit {
        None => return Finding::ok("unlimited"),
        Some(_) if has(facts, CAP_IPC_LOCK) => return Finding::ok("unlimited, by CAP_IPC_LOCK"),
        Some(limit) => limit,
    };
    let queues = |name| facts.device(name).map_or(1, |device| device.rx_queues);
    let needed: u64 = facts.xdp_ports().map(|port| locked_bytes(queues(&port.device))).sum();
    let text = format!(
        "{} KiB; the AF_XDP ports need {} MiB, and each one with a single queue {}",
        limit >> 10,
        needed.div_ceil(1 << 20),
        locked_bytes(1).div_ceil(1 << 20)
    );
    let grade = match limit {
        _ if limit < needed => Grade::Fail,
        _ if limit < locked_bytes(1) => Grade::Warn,
        _ => Grade::Note,
    };
    let remedy = "grant CAP_IPC_LOCK, or set LimitMEMLOCK=infinity or `ulimit -l unlimited`";
    Finding::new(grade, text, remedy)
}
