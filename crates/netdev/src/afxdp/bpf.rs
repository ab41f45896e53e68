//! The XDP program that sends each frame to the socket of its queue.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr;

use flow::Narrow;

use crate::linux::sys::check;

const MAP_CREATE: i32 = 0;
const MAP_UPDATE: i32 = 2;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const MAP_TYPE_XSK: u32 = 17;
const PROGRAM_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const HAS_FRAGMENTS: u32 = 1 << 5;
const GENERIC_MODE: u32 = 1 << 1;
const NATIVE_MODE: u32 = 1 << 2;

#[repr(C)]
struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

const fn instruction(opcode: u8, to: u8, from: u8, offset: i16, immediate: i32) -> Instruction {
    let registers = if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
    Instruction { opcode, registers, offset, immediate }
}

/// `return bpf_redirect_map(sockets, context->rx_queue_index, XDP_DROP)`
fn redirect(sockets: i32) -> [Instruction; 6] {
    const LOAD_WORD: u8 = 0x61;
    const LOAD_WIDE: u8 = 0x18;
    const MOVE: u8 = 0xb7;
    const CALL: u8 = 0x85;
    const EXIT: u8 = 0x95;
    const RX_QUEUE_INDEX: i16 = 16;
    const IS_MAP_FD: u8 = 1;
    const XDP_DROP: i32 = 1;
    const REDIRECT_MAP: i32 = 51;
    [
        instruction(LOAD_WORD, 2, 1, RX_QUEUE_INDEX, 0),
        instruction(LOAD_WIDE, 1, IS_MAP_FD, 0, sockets),
        instruction(0, 0, 0, 0, 0),
        instruction(MOVE, 3, 0, 0, XDP_DROP),
        instruction(CALL, 0, 0, 0, REDIRECT_MAP),
        instruction(EXIT, 0, 0, 0, 0),
    ]
}

#[derive(Default)]
#[repr(C)]
struct LoadRequest {
    kind: u32,
    count: u32,
    instructions: u64,
    license: u64,
    log: [u64; 2],
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
    ifindex: u32,
    attach_type: u32,
}

/// # Safety
/// `request` must be the start of the command's attributes, with valid addresses in it.
unsafe fn bpf<T>(command: i32, request: &T) -> io::Result<i32> {
    // SAFETY: the caller vouches for the request.
    check(
        unsafe { libc::syscall(libc::SYS_bpf, command, ptr::from_ref(request), size_of::<T>()) }
            .narrow::<i32>(),
    )
}

/// # Safety
/// As for [`bpf`], and the command must return a descriptor.
unsafe fn create<T>(command: i32, request: &T) -> io::Result<OwnedFd> {
    // SAFETY: the descriptor is new.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, request)?)) }
}

fn address<T>(value: &T) -> u64 {
    ptr::from_ref(value).expose_provenance() as u64
}

pub struct Program {
    pub sockets: OwnedFd,
    pub program: OwnedFd,
}

impl Program {
    pub fn load(queues: u32) -> io::Result<Self> {
        // SAFETY: the attributes are the type, key size, value size and number of entries.
        let sockets = unsafe { create(MAP_CREATE, &[MAP_TYPE_XSK, 4, 4, queues]) }?;
        let instructions = redirect(sockets.as_raw_fd());
        let load = |flags| {
            let request = LoadRequest {
                kind: PROGRAM_TYPE_XDP,
                count: instructions.len().narrow::<u32>(),
                instructions: address(&instructions),
                license: address(b"Apache-2.0\0"),
                flags,
                name: *b"turnout_xsk\0\0\0\0\0",
                attach_type: ATTACH_TYPE_XDP,
                ..LoadRequest::default()
            };
            // SAFETY: the instructions and the licence outlive the call.
            unsafe { create(PROGRAM_LOAD, &request) }
        };
        Ok(Self { program: load(HAS_FRAGMENTS).or_else(|_| load(0))?, sockets })
    }

    /// The program stays on the device until the returned link is closed, as it is by a crash.
    pub fn attach(&self, ifindex: u32, native: bool) -> io::Result<OwnedFd> {
        let mode = if native { NATIVE_MODE } else { GENERIC_MODE };
        let program = self.program.as_raw_fd().cast_unsigned();
        // SAFETY: the attributes are the program, the target, the attach type and flags.
        unsafe { create(LINK_CREATE, &[program, ifindex, ATTACH_TYPE_XDP, mode]) }
    }

    pub fn serve(&self, queue: u32, socket: BorrowedFd) -> io::Result<()> {
        #[repr(C)]
        struct Update([u32; 2], [u64; 3]);
        let socket = socket.as_raw_fd();
        let map = [self.sockets.as_raw_fd().cast_unsigned(), 0];
        // SAFETY: the attributes are the map, the addresses of a key and a value, and flags.
        unsafe { bpf(MAP_UPDATE, &Update(map, [address(&queue), address(&socket), 0])) }.map(drop)
    }
}
