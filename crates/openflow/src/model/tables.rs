//! The settings, counters and abilities of tables.

use flow::{Field, named_enum};

/// The longest name of a table, in bytes.
pub const MAX_TABLE_NAME: usize = 31;

named_enum! {
    /// What OpenFlow 1.1 and 1.2 can ask a table to do with a packet that matches no rule.
    pub enum TableMiss: u32 {
        Controller = 0 => "controller",
        Continue = 1 => "continue",
        Drop = 2 => "drop",
    }
}

bitflags::bitflags! {
    /// What decides which rule is evicted.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EvictionFlags: u32 {
        const OTHER = 1;
        const IMPORTANCE = 2;
        const LIFETIME = 4;
    }

    /// What can be turned on for a table.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct TableConfig: u32 {
        const EVICTION = 4;
        const VACANCY_EVENTS = 8;
    }
}

/// Percentages of a table that are free.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vacancy {
    /// Falling below this is an event.
    pub down: u8,
    /// So is rising above this.
    pub up: u8,
    /// Zero in a request.
    pub now: u8,
}

/// A table's settings, or a change to them; `None` leaves a setting as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableMod {
    pub table: u8,
    pub miss: Option<TableMiss>,
    /// From OpenFlow 1.4 on, like the two below.
    pub config: Option<TableConfig>,
    pub eviction_flags: Option<EvictionFlags>,
    /// Meaningful with [`TableConfig::VACANCY_EVENTS`].
    pub vacancy: Vacancy,
}

impl TableMod {
    pub fn has(&self, setting: TableConfig) -> bool {
        self.config.is_some_and(|config| config.contains(setting))
    }
}

named_enum! {
    pub enum TableReason: u8 {
        VacancyDown = 3 => "vacancy_down",
        VacancyUp = 4 => "vacancy_up",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableStatus {
    pub reason: TableReason,
    pub table: TableMod,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableStats {
    pub table: u8,
    pub active: u32,
    pub lookups: u64,
    pub matches: u64,
    /// Sent before OpenFlow 1.3 only, like the two below.
    pub name: String,
    pub max_entries: u32,
    pub miss: Option<TableMiss>,
}

/// What may be in a list of actions. Here and below, lists of fields are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ActionAbilities {
    /// A bit for each standard action number.
    pub actions: u32,
    pub settable: Vec<Field>,
}

/// What a rule may do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleAbilities {
    /// A bit for each instruction number.
    pub instructions: u32,
    pub next_tables: Vec<u8>,
    pub write: ActionAbilities,
    pub apply: ActionAbilities,
}

/// What a table can do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableAbilities {
    pub metadata_match: u64,
    pub metadata_write: u64,
    /// From OpenFlow 1.4 on.
    pub config: Option<TableConfig>,
    pub rule: RuleAbilities,
    /// The same for the table-miss rule.
    pub miss: RuleAbilities,
    pub matchable: Vec<Field>,
    /// Those that a rule may leave out.
    pub optional: Vec<Field>,
    pub maskable: Vec<Field>,
}

named_enum! {
    /// What an OpenFlow 1.5 request wants done with a table. Earlier versions always replace.
    pub enum TableCommand: u8 {
        Replace = 0 => "replace",
        Modify = 1 => "modify",
        Enable = 2 => "enable",
        Disable = 3 => "disable",
    }
}

/// An entry of a table statistics or table features message; each carries a part of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableReport {
    pub stats: TableStats,
    pub command: TableCommand,
    pub abilities: TableAbilities,
}
