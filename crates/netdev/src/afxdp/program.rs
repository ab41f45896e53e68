//! The XDP program that sends each frame to the socket of its queue.

use std::io;

use ebpf::Register::{R1, R2, R3};
use ebpf::{Assembler, Helper, Kind, Place, Program, Register, Size, SocketMap};

/// Ends a program whose `xdp_md` is in `context`. A frame on a queue without a socket is dropped.
pub fn redirect_to_socket(code: &mut Assembler, context: Register, sockets: &SocketMap) {
    const RX_QUEUE_INDEX: i16 = 16;
    const XDP_DROP: i32 = 1;
    code.load(Size::Word, R2, Place(context, RX_QUEUE_INDEX));
    code.map(R1, &sockets.0);
    code.mov(R3, XDP_DROP);
    code.call(Helper::RedirectMap);
    code.exit();
}

pub fn load(sockets: &SocketMap) -> io::Result<Program> {
    let mut code = Assembler::default();
    redirect_to_socket(&mut code, R1, sockets);
    Program::load(Kind::Xdp, "turnout_xsk", code)
}
