//! Writes eBPF programs at run time, loads them, and shares maps with them.
//!
//! Nothing here knows of packets. The kernel's verifier checks every program, so a wrong one is an
//! error and never a fault.

mod assembler;
#[allow(unsafe_code)]
mod map;
#[allow(unsafe_code)]
mod program;
#[allow(unsafe_code)]
mod syscall;

pub use assembler::{Assembler, Condition, Helper, Label, Operand, Place, Register, Size};
pub use map::{GracePeriod, HashMap, SharedArray, SocketMap};
pub use program::{Kind, Program, XdpLink};
