//! Builds a program from single instructions (RFC 9669), with labels for its jumps.

use std::os::fd::{AsFd, AsRawFd};

use zerocopy::{Immutable, IntoBytes};

/// `R0` has a helper's result and `R1` to `R5` its arguments, and a call destroys all of those.
/// `R10` points to the end of the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub enum Register { R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, R10 }

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Byte = 0x10,
    Half = 0x08,
    Word = 0x00,
    Double = 0x18,
}

impl Size {
    const LARGEST_FIRST: [Self; 4] = [Self::Double, Self::Word, Self::Half, Self::Byte];

    pub const fn bytes(self) -> usize {
        match self {
            Self::Byte => 1,
            Self::Half => 2,
            Self::Word => 4,
            Self::Double => 8,
        }
    }
}

/// Memory at an offset from where a register points.
#[derive(Clone, Copy, Debug)]
pub struct Place(pub Register, pub i16);

impl Place {
    /// The place so many bytes further on.
    pub const fn at(self, offset: usize) -> Self {
        Self(self.0, self.1 + offset as i16)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Operand {
    Register(Register),
    /// It is extended to 64 bits with its sign.
    Immediate(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

macro_rules! immediates {
    ($($number:ty),*) => {$(
        impl From<$number> for Operand {
            fn from(number: $number) -> Self {
                Self::Immediate(number.try_into().expect("a program's constant fits 31 bits"))
            }
        }
    )*};
}

immediates!(u8, u16, u32, i32, usize);

/// All but `SignedBelow` compare without signs.
#[derive(Clone, Copy, Debug)]
pub enum Condition {
    Equal = 0x10,
    Above = 0x20,
    AtLeast = 0x30,
    /// The two have a bit in common.
    Overlaps = 0x40,
    Unequal = 0x50,
    Below = 0xa0,
    AtMost = 0xb0,
    SignedBelow = 0xc0,
}

/// The kernel's functions that the switch's programs call, as bpf-helpers(7) describes them.
#[derive(Clone, Copy, Debug)]
pub enum Helper {
    MapLookupElem = 1,
    SkbStoreBytes = 9,
    L4CsumReplace = 11,
    SkbVlanPush = 18,
    SkbVlanPop = 19,
    Redirect = 23,
    SkbLoadBytes = 26,
    CsumDiff = 28,
    CsumUpdate = 40,
    XdpAdjustHead = 44,
    SetHash = 48,
    SkbAdjustRoom = 50,
    RedirectMap = 51,
    Jiffies64 = 118,
    CsumLevel = 135,
    RedirectNeigh = 152,
    XdpGetBuffLen = 188,
    XdpLoadBytes = 189,
    XdpStoreBytes = 190,
}

#[derive(Clone, Copy, Debug)]
pub struct Label(usize);

#[derive(Clone, Copy, Debug, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

// The classes of instructions, and their modes.
const LOAD_WIDE: u8 = 0x18;
const LOAD: u8 = 0x61;
const STORE_IMMEDIATE: u8 = 0x62;
const STORE: u8 = 0x63;
const ATOMIC: u8 = 0xc3;
const ALU32: u8 = 0x04;
const JUMP: u8 = 0x05;
const ALU64: u8 = 0x07;
const FROM_REGISTER: u8 = 0x08;

/// The verifier refuses a program that has an instruction which nothing leads to. So what follows
/// an exit or a jump is left out, up to a label that something has jumped to.
#[derive(Default)]
pub struct Assembler {
    code: Vec<Instruction>,
    /// Where each label is, once it has been placed.
    labels: Vec<Option<usize>>,
    jumps: Vec<(usize, Label)>,
    is_unreachable: bool,
}

macro_rules! arithmetic {
    ($($(#[$doc:meta])* $name:ident $class:ident $operation:literal,)*) => {$(
        $(#[$doc])*
        pub fn $name(&mut self, to: Register, operand: impl Into<Operand>) {
            self.emit_with($class | $operation, to, 0, operand.into());
        }
    )*};
}

impl Assembler {
    fn emit(&mut self, opcode: u8, to: u8, from: u8, offset: i16, immediate: i32) {
        let registers =
            if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
        if !self.is_unreachable {
            self.code.push(Instruction { opcode, registers, offset, immediate });
        }
    }

    fn emit_with(&mut self, opcode: u8, to: Register, offset: i16, operand: Operand) {
        match operand {
            Operand::Register(from) => {
                self.emit(opcode | FROM_REGISTER, to as u8, from as u8, offset, 0)
            }
            Operand::Immediate(value) => self.emit(opcode, to as u8, 0, offset, value),
        }
    }

    arithmetic! {
        add ALU64 0x00,
        sub ALU64 0x10,
        mul ALU64 0x20,
        or ALU64 0x40,
        and ALU64 0x50,
        shift_left ALU64 0x60,
        shift_right ALU64 0x70,
        xor ALU64 0xa0,
        mov ALU64 0xb0,
        /// Takes the low 32 bits.
        mov32 ALU32 0xb0,
    }

    /// Converts the low bytes between the machine's order and the network's, and clears the rest.
    pub fn big_endian(&mut self, size: Size, register: Register) {
        self.emit(ALU32 | 0xd0 | FROM_REGISTER, register as u8, 0, 0, 8 * size.bytes() as i32);
    }

    pub fn constant(&mut self, to: Register, value: u64) {
        self.emit(LOAD_WIDE, to as u8, 0, 0, value as i32);
        self.emit(0, 0, 0, 0, (value >> 32) as i32);
    }

    /// The map must stay open until the program is loaded.
    pub fn map(&mut self, to: Register, map: impl AsFd) {
        const IS_MAP: u8 = 1;
        self.emit(LOAD_WIDE, to as u8, IS_MAP, 0, map.as_fd().as_raw_fd());
        self.emit(0, 0, 0, 0, 0);
    }

    pub fn address(&mut self, to: Register, Place(base, offset): Place) {
        self.mov(to, base);
        self.add(to, i32::from(offset));
    }

    pub fn load(&mut self, size: Size, to: Register, Place(base, offset): Place) {
        self.emit(LOAD | size as u8, to as u8, base as u8, offset, 0);
    }

    /// Loads a number that is stored in the network's order.
    pub fn load_big_endian(&mut self, size: Size, to: Register, place: Place) {
        self.load(size, to, place);
        self.big_endian(size, to);
    }

    pub fn store(&mut self, size: Size, Place(base, offset): Place, value: impl Into<Operand>) {
        match value.into() {
            Operand::Register(from) => {
                if base == Register::R10 && offset % 8 == 0 {
                    self.forget_range(from);
                }
                self.emit(STORE | size as u8, base as u8, from as u8, offset, 0)
            }
            Operand::Immediate(value) => {
                self.emit(STORE_IMMEDIATE | size as u8, base as u8, 0, offset, value)
            }
        }
    }

    /// Converts a number to the byte order that it has. That costs nothing, but the verifier then knows
    /// nothing of it. Older ones take a number of known range on the stack for a spilled pointer, and
    /// let no process without `CAP_PERFMON` overwrite a part of that.
    fn forget_range(&mut self, register: Register) {
        let order = if cfg!(target_endian = "big") { FROM_REGISTER } else { 0 };
        self.emit(ALU32 | 0xd0 | order, register as u8, 0, 0, 64);
    }

    pub fn atomic_add(&mut self, Place(base, offset): Place, amount: Register) {
        self.emit(ATOMIC | Size::Double as u8, base as u8, amount as u8, offset, 0);
    }

    /// Passes `each` the largest pieces of `len` bytes that are aligned in all these places.
    fn in_pieces(&mut self, places: &[Place], len: usize, each: impl Fn(&mut Self, Size, usize)) {
        let mut done = 0;
        while done < len {
            let is_aligned =
                |size: &Size| places.iter().all(|it| it.at(done).1 % size.bytes() as i16 == 0);
            let fits = |size: &Size| done + size.bytes() <= len && is_aligned(size);
            let size = Size::LARGEST_FIRST.into_iter().find(fits).unwrap_or(Size::Byte);
            each(self, size, done);
            done += size.bytes();
        }
    }

    /// Destroys `R0`.
    pub fn copy(&mut self, to: Place, from: Place, len: usize) {
        self.in_pieces(&[to, from], len, |this, size, at| {
            this.load(size, Register::R0, from.at(at));
            this.store(size, to.at(at), Register::R0);
        });
    }

    /// Stores `from & keep`, or `from & keep | set`. Destroys `R0` and `R1`.
    pub fn blend(&mut self, to: Place, from: Place, keep: Place, set: Option<Place>, len: usize) {
        use Register::{R0, R1};
        self.in_pieces(&[to, from, keep, set.unwrap_or(keep)], len, |this, size, at| {
            this.load(size, R0, from.at(at));
            this.load(size, R1, keep.at(at));
            this.and(R0, R1);
            if let Some(set) = set {
                this.load(size, R1, set.at(at));
                this.or(R0, R1);
            }
            this.store(size, to.at(at), R0);
        });
    }

    pub fn zero(&mut self, place: Place, len: usize) {
        self.in_pieces(&[place], len, |this, size, at| this.store(size, place.at(at), 0));
    }

    pub fn label(&mut self) -> Label {
        self.labels.push(None);
        Label(self.labels.len() - 1)
    }

    /// Puts `label` before the next instruction.
    pub fn place(&mut self, label: Label) {
        self.labels[label.0] = Some(self.code.len());
        self.is_unreachable &= self.jumps.iter().all(|(_, target)| target.0 != label.0);
    }

    fn note_jump(&mut self, to: Label) {
        if !self.is_unreachable {
            self.jumps.push((self.code.len(), to));
        }
    }

    pub fn jump(&mut self, to: Label) {
        self.note_jump(to);
        self.emit(JUMP, 0, 0, 0, 0);
        self.is_unreachable = true;
    }

    pub fn jump_if(
        &mut self,
        left: Register,
        condition: Condition,
        right: impl Into<Operand>,
        to: Label,
    ) {
        self.note_jump(to);
        self.emit_with(JUMP | condition as u8, left, 0, right.into());
    }

    pub fn call(&mut self, helper: Helper) {
        self.emit(JUMP | 0x80, 0, 0, 0, helper as i32);
    }

    /// Ends the program with the result in `R0`.
    pub fn exit(&mut self) {
        self.emit(JUMP | 0x90, 0, 0, 0, 0);
        self.is_unreachable = true;
    }

    pub fn exit_with(&mut self, result: i32) {
        self.mov(Register::R0, result);
        self.exit();
    }

    pub(crate) fn finish(mut self) -> Vec<Instruction> {
        for (from, label) in self.jumps {
            let to = self.labels[label.0].expect("every label that is used is placed");
            let distance = to as isize - from as isize - 1;
            self.code[from].offset = distance.try_into().expect("a program is short");
        }
        self.code
    }
}

#[cfg(test)]
mod tests {
    use super::Register::*;
    use super::*;

    #[test]
    #[cfg(target_endian = "little")]
    fn jumps_reach_their_labels_and_dead_code_is_left_out() {
        let mut code = Assembler::default();
        let (used, unused) = (code.label(), code.label());
        code.jump_if(R1, Condition::Equal, 7, used);
        code.exit_with(1);
        code.place(unused);
        code.exit_with(2);
        code.place(used);
        code.copy(Place(R10, -12), Place(R1, 4), 6);
        let expected: [[u8; 8]; 8] = [
            [0x15, 0x01, 2, 0, 7, 0, 0, 0],
            [0xb7, 0x00, 0, 0, 1, 0, 0, 0],
            [0x95, 0x00, 0, 0, 0, 0, 0, 0],
            [0x61, 0x10, 4, 0, 0, 0, 0, 0],
            [0x63, 0x0a, 0xf4, 0xff, 0, 0, 0, 0],
            [0x69, 0x10, 8, 0, 0, 0, 0, 0],
            [0xd4, 0x00, 0, 0, 64, 0, 0, 0], // `forget_range`, as the next store begins a stack slot.
            [0x6b, 0x0a, 0xf8, 0xff, 0, 0, 0, 0],
        ];
        assert_eq!(code.finish().as_bytes(), expected.as_flattened());
    }
}
