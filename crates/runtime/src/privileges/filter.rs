//! The seccomp filter.
//!
//! It names what a switch never does, and lets the rest pass, so that calls which a later C library
//! takes up keep working. A refused call fails as if the kernel lacked it, and kills nothing.

use std::collections::BTreeMap;

use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

#[rustfmt::skip]
const REFUSED: &[c_long] = &[
    // Other programs and processes.
    SYS_execve, SYS_execveat, SYS_ptrace, SYS_process_vm_readv, SYS_process_vm_writev,
    SYS_pidfd_getfd, SYS_kcmp, SYS_personality,
    // Namespaces and mounts. A filter cannot read the flags of clone3, so threads start by clone.
    SYS_unshare, SYS_setns, SYS_clone3, SYS_chroot, SYS_pivot_root, SYS_mount, SYS_umount2,
    SYS_mount_setattr, SYS_move_mount, SYS_open_tree, SYS_fsopen, SYS_fsconfig, SYS_fsmount,
    SYS_fspick, SYS_open_by_handle_at, SYS_mknodat,
    // The machine.
    SYS_init_module, SYS_finit_module, SYS_delete_module, SYS_kexec_load, SYS_reboot, SYS_swapon,
    SYS_swapoff, SYS_acct, SYS_quotactl, SYS_syslog, SYS_settimeofday, SYS_clock_settime,
    SYS_sethostname, SYS_setdomainname,
    // Large parts of the kernel that a switch has no use for. io_uring would also pass the filter by.
    SYS_io_uring_setup, SYS_io_uring_enter, SYS_io_uring_register, SYS_userfaultfd,
    SYS_perf_event_open, SYS_fanotify_init, SYS_add_key, SYS_request_key, SYS_keyctl,
];

const FAMILIES: [c_int; 6] = [AF_UNIX, AF_INET, AF_INET6, AF_NETLINK, AF_PACKET, AF_XDP];

/// On x86-64 each call has a second number with this bit, for the x32 ABI.
const X32: c_long = 0x4000_0000;
/// The calls that have numbers of their own there, such as execve.
const X32_ONLY: std::ops::RangeInclusive<c_long> = 512..=547;

fn compile() -> Result<BpfProgram, seccompiler::BackendError> {
    let first_argument =
        |test, value: c_int| SeccompCondition::new(0, SeccompCmpArgLen::Dword, test, value as u64);
    let other_family = FAMILIES.iter().map(|&family| first_argument(SeccompCmpOp::Ne, family));
    // The other kinds of namespace take a capability that is gone.
    let new_user = first_argument(SeccompCmpOp::MaskedEq(CLONE_NEWUSER as u64), CLONE_NEWUSER)?;

    let mut rules: BTreeMap<_, _> = REFUSED.iter().map(|&call| (call, Vec::new())).collect();
    rules.insert(SYS_socket, vec![SeccompRule::new(other_family.collect::<Result<_, _>>()?)?]);
    rules.insert(SYS_clone, vec![SeccompRule::new(vec![new_user])?]);
    if cfg!(target_arch = "x86_64") {
        let twins = Vec::from_iter(rules.keys().copied().chain(X32_ONLY));
        rules.extend(twins.into_iter().map(|call| (call | X32, Vec::new())));
    }
    let (refuse, machine) = (SeccompAction::Errno(ENOSYS as u32), std::env::consts::ARCH);
    SeccompFilter::new(rules, SeccompAction::Allow, refuse, machine.try_into()?)?.try_into()
}

/// Binds the calling thread, and all that it starts. It also sets `no_new_privs`.
pub fn apply() -> Result<(), seccompiler::Error> {
    seccompiler::apply_filter(&compile()?)
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::thread;

    use nix::sched::{CloneFlags, unshare};
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

    #[test]
    fn refused_calls_fail_and_threads_and_sockets_go_on() {
        let open = |family| socket(family, SockType::Datagram, SockFlag::empty(), None).map(drop);
        let filtered = thread::spawn(move || {
            assert!(Command::new("true").status().unwrap().success());
            super::apply().unwrap();
            assert!(!Command::new("true").status().is_ok_and(|status| status.success()));
            assert_eq!(unshare(CloneFlags::CLONE_FS), Err(nix::Error::ENOSYS));
            assert_eq!(open(AddressFamily::AppleTalk), Err(nix::Error::ENOSYS));
            thread::spawn(move || open(AddressFamily::Inet)).join().unwrap()
        });
        assert_eq!(filtered.join().unwrap(), Ok(()));
    }
}
