//! The dialects in which a connection can speak.

use std::fmt;

use flow::Version;

use crate::PacketInFormat;

/// A version, with the extensions that change how messages are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol {
    pub version: Version,
    /// OpenFlow 1.0 only: matches are in the Nicira extended format.
    pub nxm: bool,
    /// OpenFlow 1.0 only: a flow-mod's command carries a table id.
    pub table_ids: bool,
    pub packet_in: PacketInFormat,
}

impl Protocol {
    /// How a connection starts.
    pub const fn new(version: Version) -> Self {
        Self { version, nxm: false, table_ids: false, packet_in: PacketInFormat::Standard }
    }
}

bitflags::bitflags! {
    /// A set of flow formats, most preferred first.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Formats: u16 {
        const OF10_PLAIN = 1;
        const OF10_TABLES = 1 << 1;
        const NXM_PLAIN = 1 << 2;
        const NXM_TABLES = 1 << 3;
        const OF11 = 1 << 4;
        const OF12 = 1 << 5;
        const OF13 = 1 << 6;
        const OF14 = 1 << 7;
        const OF15 = 1 << 8;
    }
}

impl Formats {
    pub const OF10: Self = Self::OF10_PLAIN.union(Self::OF10_TABLES);
    pub const NXM: Self = Self::NXM_PLAIN.union(Self::NXM_TABLES);
    pub const OXM: Self = Self::since(Version::V12);
    /// The formats in which a flow-mod can name a table.
    pub const TABLES: Self = Self::OF10_PLAIN.union(Self::NXM_PLAIN).complement();

    /// Larger sets first, so that a set prints with few names.
    const NAMES: [(&str, Self); 13] = [
        ("any", Self::all()),
        ("OpenFlow10", Self::OF10),
        ("NXM", Self::NXM),
        ("OXM", Self::OXM),
        ("OpenFlow10-table_id", Self::OF10_PLAIN),
        ("OpenFlow10+table_id", Self::OF10_TABLES),
        ("NXM-table_id", Self::NXM_PLAIN),
        ("NXM+table_id", Self::NXM_TABLES),
        ("OpenFlow11", Self::OF11),
        ("OXM-OpenFlow12", Self::OF12),
        ("OXM-OpenFlow13", Self::OF13),
        ("OXM-OpenFlow14", Self::OF14),
        ("OXM-OpenFlow15", Self::OF15),
    ];

    /// The formats of `version` and of later versions.
    pub const fn since(version: Version) -> Self {
        match version {
            Version::V10 => Self::all(),
            _ => Self::from_bits_truncate(u16::MAX << (version as u8 + 2)),
        }
    }

    pub fn of_version(version: Version) -> Self {
        match version {
            Version::V10 => Self::OF10 | Self::NXM,
            _ => Self::since(version).first(),
        }
    }

    /// Finds a format, or a family of them, by its name in any case.
    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(ours, _)| ours.eq_ignore_ascii_case(name)).map(|row| row.1)
    }

    /// The most preferred format alone.
    pub fn first(self) -> Self {
        self.iter().next().unwrap_or(Self::empty())
    }

    /// The dialect of the most preferred format.
    pub fn protocol(self) -> Option<Protocol> {
        let first = self.iter().next()?;
        let version = Version::ALL.into_iter().find(|v| Self::of_version(*v).contains(first))?;
        Some(Protocol {
            nxm: Self::NXM.contains(first),
            table_ids: version == Version::V10 && Self::TABLES.contains(first),
            ..Protocol::new(version)
        })
    }
}

impl fmt::Display for Formats {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut left = *self;
        let mut names = Vec::new();
        for (name, formats) in Self::NAMES {
            if left.contains(formats) {
                left -= formats;
                names.push(name);
            }
        }
        if names.is_empty() { f.write_str("none") } else { f.write_str(&names.join(",")) }
    }
}
