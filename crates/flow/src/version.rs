//! OpenFlow versions, on which field numbers and the meaning of a few actions depend.

use std::fmt;

/// An OpenFlow version; the discriminant is its number on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    V10 = 1,
    V11,
    V12,
    V13,
    V14,
    V15,
}

impl Version {
    pub const ALL: [Self; 6] = [Self::V10, Self::V11, Self::V12, Self::V13, Self::V14, Self::V15];

    pub fn from_wire(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number).wrapping_sub(1)).copied()
    }

    /// Reads a name such as `OpenFlow13`.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|version| version.to_string().eq_ignore_ascii_case(name))
    }

    /// The `x` of OpenFlow 1.x.
    pub fn minor(self) -> u8 {
        self as u8 - 1
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "OpenFlow1{}", self.minor())
    }
}

/// A set of versions, laid out like the bitmap in a hello message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Versions(pub u32);

impl Versions {
    pub const ALL: Self = Self(0x7e);

    pub fn contains(self, version: Version) -> bool {
        self.0 >> version as u8 & 1 != 0
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = Version> {
        Version::ALL.into_iter().filter(move |version| self.contains(*version))
    }

    /// The newest version in both sets.
    pub fn newest_shared(self, other: Self) -> Option<Version> {
        Self(self.0 & other.0).iter().next_back()
    }

    /// Explains why these versions and a peer's have none in common.
    pub fn mismatch(self, peer: Self) -> String {
        format!("version negotiation failed (we support {self}, peer supports {peer})")
    }
}

impl fmt::Display for Versions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers = (1..32).filter(|bit| self.0 >> bit & 1 != 0);
        let numbers: Vec<_> = numbers.map(|number| format!("{number:#04x}")).collect();
        match &numbers[..] {
            [] => f.write_str("no version"),
            [only] => write!(f, "version {only}"),
            [.., last] if self.0.wrapping_add(2).is_power_of_two() => {
                write!(f, "version {last} and earlier")
            }
            _ => write!(f, "versions {}", numbers.join(", ")),
        }
    }
}

impl FromIterator<Version> for Versions {
    fn from_iter<I: IntoIterator<Item = Version>>(versions: I) -> Self {
        Self(versions.into_iter().fold(0, |bits, version| bits | 1 << version as u8))
    }
}
