//! OpenFlow port numbers.

use serde::{Deserialize, Serialize};

use crate::narrow::Narrow;

/// A port in OpenFlow 1.0's numbering. The reserved ports of later versions map onto it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct PortNo(pub u16);

/// What separates a reserved port's 32-bit number from its 16-bit one.
const WIDE_OFFSET: u32 = 0xffff_0000;

macro_rules! reserved_ports {
    ($($(#[$doc:meta])* $name:ident = $number:literal,)*) => {
        impl PortNo {
            $($(#[$doc])* pub const $name: Self = Self($number);)*
            const NAMES: &[(&str, Self)] = &[$((stringify!($name), Self::$name)),*];
        }
    };
}

reserved_ports! {
    /// The value of `actset_output` while the action set has no output.
    UNSET = 0xfff7,
    IN_PORT = 0xfff8,
    TABLE = 0xfff9,
    NORMAL = 0xfffa,
    FLOOD = 0xfffb,
    ALL = 0xfffc,
    CONTROLLER = 0xfffd,
    LOCAL = 0xfffe,
    ANY = 0xffff,
    /// OpenFlow 1.0's name for [`Self::ANY`].
    NONE = 0xffff,
}

impl PortNo {
    /// The first number that no ordinary port can have.
    pub const MAX: Self = Self(0xff00);

    /// Converts from the numbering of OpenFlow 1.1 and later, if the port is in range.
    pub fn from_wide(number: u32) -> Option<Self> {
        let max = u32::from(Self::MAX.0);
        (number < max || number >= max + WIDE_OFFSET).then_some(Self(number.low::<u16>()))
    }

    /// The number in OpenFlow 1.1 and later.
    pub fn wide(self) -> u32 {
        u32::from(self.0) + if self.is_reserved() { WIDE_OFFSET } else { 0 }
    }

    pub fn is_reserved(self) -> bool {
        self >= Self::MAX
    }

    /// Whether the number stands for one port, unlike `FLOOD`, say.
    pub fn is_single(self) -> bool {
        !self.is_reserved() || matches!(self, Self::IN_PORT | Self::LOCAL)
    }

    pub fn reserved_name(self) -> Option<&'static str> {
        Self::NAMES.iter().find(|(_, port)| *port == self).map(|(name, _)| *name)
    }

    /// The reserved port called `name`, in any case.
    pub fn from_reserved_name(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(ours, _)| ours.eq_ignore_ascii_case(name)).map(|(_, port)| *port)
    }
}

impl std::fmt::Display for PortNo {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.reserved_name() {
            Some(name) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}
