//! Has the kernel count the changes to the host's policies; see [`tunnel::PolicyEpoch`].
//!
//! Netlink runs a listener's socket filter in the process that makes a change, before its system call
//! returns. The filters here add to a word of shared memory and discard the message, so they work on
//! while the daemon is busy or frozen. They end with the process.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Release};

use ebpf::Condition::*;
use ebpf::Register::{self, *};
use ebpf::Size::{self, *};
use ebpf::{Assembler, Helper, Kind, Label, Place, Program, SharedArray};
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE, NETLINK_XFRM};
use parking_lot::Mutex;
use tunnel::PolicyChange;

use super::errors::{if_supported, is_shortage};
use super::events::XFRMNLGRP_POLICY;
use super::ipsec::{XFRM_MSG_GETDEFAULT, XFRM_MSG_NEWPOLICY, XFRM_MSG_UPDPOLICY};
use crate::linux::netlink::Socket;
use crate::linux::sockopt;

/// A process has one host, and so one counter for its threads and its kernel programs.
static COUNTER: OnceLock<SharedArray<1>> = OnceLock::new();
static LISTENERS: Mutex<Option<Vec<Socket>>> = Mutex::new(None);

/// nftables sends several messages at once. A bundle of more than these counts, whatever is in it.
const MAX_MESSAGES: usize = 32;
const TYPE_AT: usize = 4;
const BODY_AT: usize = 16;

/// The messages that count as one kind of change: those of these groups that pass every test.
struct Filter {
    change: PolicyChange,
    protocol: isize,
    groups: &'static [u32],
    tests: &'static [Test],
}

/// Each has the offset and the size of a field in the message.
enum Test {
    OneOf(usize, Size, &'static [i32]),
    NotZero(usize, Size),
}

const fn nftables(command: i32) -> i32 {
    libc::NFNL_SUBSYS_NFTABLES << 8 | command
}

/// Deleting an IPsec policy or a part of the firewall never forbids a bypass, so it does not count.
const FILTERS: [Filter; 4] = [
    Filter {
        change: PolicyChange::IpsecOrRule,
        protocol: NETLINK_XFRM,
        groups: &[XFRMNLGRP_POLICY],
        tests: &[Test::OneOf(
            TYPE_AT,
            Half,
            &[XFRM_MSG_NEWPOLICY as i32, XFRM_MSG_UPDPOLICY as i32, XFRM_MSG_GETDEFAULT as i32],
        )],
    },
    Filter {
        change: PolicyChange::GreKey,
        protocol: NETLINK_XFRM,
        groups: &[XFRMNLGRP_POLICY],
        tests: &[
            Test::OneOf(TYPE_AT, Half, &[XFRM_MSG_NEWPOLICY as i32, XFRM_MSG_UPDPOLICY as i32]),
            // The selector's protocol, and its ports with their masks, which hold the key.
            Test::OneOf(BODY_AT + 44, Byte, &[tunnel::GRE as i32]),
            Test::NotZero(BODY_AT + 32, Double),
        ],
    },
    Filter {
        change: PolicyChange::IpsecOrRule,
        protocol: NETLINK_ROUTE,
        groups: &[libc::RTNLGRP_IPV4_RULE, libc::RTNLGRP_IPV6_RULE],
        tests: &[],
    },
    // The switch's own chains are of the netdev family.
    Filter {
        change: PolicyChange::Firewall,
        protocol: NETLINK_NETFILTER,
        groups: &[libc::NFNLGRP_NFTABLES as u32],
        tests: &[
            Test::OneOf(
                TYPE_AT,
                Half,
                &[nftables(libc::NFT_MSG_NEWCHAIN), nftables(libc::NFT_MSG_NEWRULE)],
            ),
            Test::OneOf(
                BODY_AT,
                Byte,
                &[libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6],
            ),
        ],
    },
];

/// The map whose only word has the count.
pub fn policy_counter() -> io::Result<&'static SharedArray<1>> {
    if let Some(counter) = COUNTER.get() {
        return Ok(counter);
    }
    let counter = SharedArray::new("turnout_policy", 1)?;
    Ok(COUNTER.get_or_init(|| counter))
}

/// That word, if there is one yet. This never waits.
pub fn policy_count() -> Option<&'static AtomicU64> {
    COUNTER.get().map(|counter| &counter.entries()[0][0])
}

/// Makes sure that every change from now on is counted. Without the right to use eBPF it does nothing.
pub fn count_policy_changes() -> io::Result<()> {
    if LISTENERS.lock().is_none() {
        let listeners = match policy_counter() {
            Ok(counter) => {
                let listen = |filter: &Filter| filter.listen(counter).transpose();
                FILTERS.iter().filter_map(listen).collect::<io::Result<_>>()?
            }
            Err(error) if is_shortage(&error) => return Err(error),
            Err(error) => {
                tracing::info!(target: "tunnel", "no eBPF ({error}), so native tunnels obey a new policy of the host some milliseconds late");
                Vec::new()
            }
        };
        LISTENERS.lock().get_or_insert(listeners);
    }
    Ok(())
}

/// This counts as a change, since later ones go unseen.
pub fn stop_counting_policy_changes() {
    if let Some((_listeners, word)) = LISTENERS.lock().take().zip(policy_count()) {
        word.fetch_add(PolicyChange::IpsecOrRule.unit() + PolicyChange::Firewall.unit(), Release);
    }
}

const CONTEXT: Register = R6;
/// The offset of the message that is being looked at.
const MESSAGE: Register = R7;
const SCRATCH: Place = Place(R10, -8);

impl Filter {
    /// None if the kernel lacks the subsystem.
    fn listen(&self, counter: &SharedArray<1>) -> io::Result<Option<Socket>> {
        let socket = if_supported(Socket::subscribe(self.protocol, self.groups).map(Some))?;
        if let Some(socket) = &socket {
            let program = Program::load(Kind::SocketFilter, "turnout_policy", self.write(counter))?;
            sockopt::ATTACH_BPF.set(socket, program.as_fd().as_raw_fd())?;
        }
        Ok(socket)
    }

    fn write(&self, counter: &SharedArray<1>) -> Assembler {
        let mut code = Assembler::default();
        let (count, done) = (code.label(), code.label());
        code.mov(CONTEXT, R1);
        code.mov(MESSAGE, 0);
        code.store(Double, SCRATCH, MESSAGE);
        for _ in 0..MAX_MESSAGES {
            let next = code.label();
            self.tests.iter().for_each(|test| test.write(&mut code, next));
            code.jump(count);
            code.place(next);
            // Its length, which is padded to whole words.
            read(&mut code, 0, Word, done);
            code.add(MESSAGE, R0);
            code.add(MESSAGE, 3);
            code.and(MESSAGE, -4);
        }
        code.place(count);
        code.store(Word, SCRATCH, 0);
        code.map(R1, counter);
        code.address(R2, SCRATCH);
        code.call(Helper::MapLookupElem);
        code.jump_if(R0, Equal, 0, done);
        code.constant(R1, self.change.unit());
        code.atomic_add(Place(R0, 0), R1);
        code.place(done);
        code.exit_with(0);
        code
    }
}

impl Test {
    fn write(&self, code: &mut Assembler, failed: Label) {
        match *self {
            Self::OneOf(at, size, values) => {
                let passed = code.label();
                read(code, at, size, failed);
                values.iter().for_each(|value| code.jump_if(R0, Equal, *value, passed));
                code.jump(failed);
                code.place(passed);
            }
            Self::NotZero(at, size) => {
                read(code, at, size, failed);
                code.jump_if(R0, Equal, 0, failed);
            }
        }
    }
}

/// Leaves a field of the message in `R0`, or jumps to `absent`.
fn read(code: &mut Assembler, at: usize, size: Size, absent: Label) {
    code.mov(R1, CONTEXT);
    code.mov(R2, MESSAGE);
    code.add(R2, at);
    code.address(R3, SCRATCH);
    code.mov(R4, size.bytes());
    code.call(Helper::SkbLoadBytes);
    code.jump_if(R0, Unequal, 0, absent);
    code.load(size, R0, SCRATCH);
}
