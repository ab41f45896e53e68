//! Whether flows can be offloaded to the kernel.

use std::io;

use caps::Capability::{CAP_BPF, CAP_NET_ADMIN};
use netdev::capabilities::{HookFailure, try_hook};
use offload::Kernel;
use transport::describe;

use super::facts::Facts;
use super::finding::{Finding, Grade};
use super::process::has;

/// Where the doctor's own attempt at offload has ended.
pub enum Failure {
    Program(io::Error),
    Hook(HookFailure),
}

/// Takes the daemon's steps, but on no device of the host's.
pub fn attempt() -> Result<(), Failure> {
    try_hook(&Kernel::load().map_err(Failure::Program)?.program).map_err(Failure::Hook)
}

pub fn judge(facts: &Facts) -> Finding {
    if facts.is_offload_off {
        let remedy = "for speed, run `vsctl remove Open_vSwitch . other_config kernel-offload`";
        return Finding::new(Grade::Note, "turned off by other_config:kernel-offload", remedy);
    }
    if let Some(lacking) = [CAP_BPF, CAP_NET_ADMIN].into_iter().find(|it| !has(facts, *it)) {
        return Finding::new(
            Grade::Warn,
            format_args!("no flow is offloaded without {lacking}"),
            format_args!("start the daemon as root, or grant its unit or container {lacking}"),
        );
    }
    match (facts.offload_failure.as_ref().map(judge_failure), &facts.offload_status) {
        (Some(finding), _) if finding.grade == Grade::Warn => finding,
        (_, Some(status)) => Finding::new(
            Grade::Warn,
            format_args!("the daemon reports {status}"),
            "lift what confines the daemon, such as a seccomp filter, and restart it",
        ),
        (Some(finding), None) => finding,
        (None, None) => {
            Finding::ok("the kernel takes the eBPF program, its tc filter and nftables' fwd")
        }
    }
}

fn judge_failure(failure: &Failure) -> Finding {
    let (step, cause, remedy) = match failure {
        Failure::Program(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            let remedy = "run the doctor as root, with the daemon's capabilities";
            return Finding::new(Grade::Note, "this process may not load the eBPF program", remedy);
        }
        Failure::Hook(HookFailure::Namespace(error)) => {
            let cause = describe(error);
            return Finding::new(
                Grade::Note,
                format_args!("the eBPF program loads; no namespace to try the rest in: {cause}"),
                "run the doctor with CAP_SYS_ADMIN",
            );
        }
        Failure::Program(error) => (
            "cannot load the eBPF program",
            describe(error),
            "use Linux 6.1 or later, with CONFIG_BPF_SYSCALL",
        ),
        Failure::Hook(HookFailure::Filter(error)) => (
            "cannot add a clsact qdisc with a bpf filter",
            describe(error),
            "run `modprobe -a sch_ingress cls_bpf`, or use a kernel with CONFIG_NET_SCH_INGRESS \
             and CONFIG_NET_CLS_BPF",
        ),
        Failure::Hook(HookFailure::Forwarding(error)) => (
            "cannot have nftables forward frames to a tap",
            error.cause.clone(),
            "run `modprobe -a tun nft_fwd_netdev`, or use a kernel with CONFIG_NFT_FWD_NETDEV",
        ),
    };
    Finding::new(Grade::Warn, format_args!("no flow is offloaded: {step}: {cause}"), remedy)
}
