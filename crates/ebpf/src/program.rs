//! Loading programs, and attaching them at XDP.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::assembler::{Assembler, Instruction};
use crate::syscall::{Command, address, bpf, create, number, object_name};

const TYPE_SOCKET_FILTER: u32 = 1;
const TYPE_SCHED_CLS: u32 = 3;
const TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const HAS_FRAGMENTS: u32 = 1 << 5;
const GENERIC_MODE: u32 = 1 << 1;
const NATIVE_MODE: u32 = 1 << 2;
/// The verifier says why it refuses a program in the last lines of its log. Before Linux 6.4 those are
/// lost unless the whole log fits.
const LOG_SIZE: usize = 32 << 20;
const LOG_LINES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A classifier of the traffic control layer.
    Tc,
    Xdp,
    SocketFilter,
}

#[derive(Default)]
#[repr(C)]
struct LoadRequest {
    kind: u32,
    count: u32,
    instructions: u64,
    license: u64,
    log_level: u32,
    log_size: u32,
    log: u64,
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
    ifindex: u32,
    attach_type: u32,
}

pub struct Program(pub OwnedFd);

impl Program {
    /// An XDP program takes frames of several buffers if the kernel has those.
    pub fn load(kind: Kind, name: &str, code: Assembler) -> io::Result<Self> {
        let code = code.finish();
        let attempt = |flags| load(kind, name, &code, flags, &mut []);
        let loaded = match kind {
            Kind::Xdp => attempt(HAS_FRAGMENTS).or_else(|_| attempt(0)),
            Kind::Tc | Kind::SocketFilter => attempt(0),
        };
        loaded.map(Self).map_err(|error| explain(kind, name, &code, error))
    }
}

fn load(
    kind: Kind,
    name: &str,
    code: &[Instruction],
    flags: u32,
    log: &mut [u8],
) -> io::Result<OwnedFd> {
    let (kind, attach_type) = match kind {
        Kind::Tc => (TYPE_SCHED_CLS, 0),
        Kind::Xdp => (TYPE_XDP, ATTACH_XDP),
        Kind::SocketFilter => (TYPE_SOCKET_FILTER, 0),
    };
    let request = LoadRequest {
        kind,
        count: code.len() as u32,
        instructions: address(code),
        license: address(b"Apache-2.0\0"),
        log_level: (!log.is_empty()).into(),
        log_size: log.len() as u32,
        log: if log.is_empty() { 0 } else { log.as_mut_ptr().expose_provenance() as u64 },
        flags,
        name: object_name(name),
        attach_type,
        ..LoadRequest::default()
    };
    // SAFETY: the instructions, the licence and the log outlive the call, and have the stated sizes.
    unsafe { create(Command::ProgLoad, &request) }
}

/// Loads the program again with a log, and puts the verifier's reason in place of the bare error.
fn explain(kind: Kind, name: &str, code: &[Instruction], error: io::Error) -> io::Error {
    let mut log = vec![0; LOG_SIZE];
    _ = load(kind, name, code, 0, &mut log);
    let log = String::from_utf8_lossy(&log);
    let lines = Vec::from_iter(log.split('\0').next().unwrap_or_default().lines());
    match &lines[lines.len().saturating_sub(LOG_LINES)..] {
        [] => error,
        last => io::Error::other(format!("the verifier refuses it: {}", last.join("; "))),
    }
}

impl AsFd for Program {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Keeps a program on a device until it is closed, as it is by a crash.
pub struct XdpLink(pub OwnedFd);

impl XdpLink {
    pub fn attach(program: &Program, ifindex: u32, native: bool) -> io::Result<Self> {
        let mode = if native { NATIVE_MODE } else { GENERIC_MODE };
        // SAFETY: the attributes are the program, the target, the attach type and flags.
        unsafe { create(Command::LinkCreate, &[number(program), ifindex, ATTACH_XDP, mode]) }
            .map(Self)
    }

    /// Every frame meets the old program or the new one.
    pub fn replace(&self, program: &Program) -> io::Result<()> {
        // SAFETY: the attributes are the link and the new program.
        unsafe { bpf(Command::LinkUpdate, &[number(&self.0), number(program)]) }.map(drop)
    }
}
