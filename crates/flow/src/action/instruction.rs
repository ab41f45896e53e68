//! The instruction that each action belongs to, and the order of instructions.

use super::Action;
use crate::version::Version;

crate::named_enum! {
    /// Declared in the order in which a rule runs them.
    #[derive(PartialOrd, Ord)]
    pub enum Instruction: u8 {
        Meter = 0 => "meter",
        ApplyActions = 1 => "apply_actions",
        ClearActions = 2 => "clear_actions",
        WriteActions = 3 => "write_actions",
        WriteMetadata = 4 => "write_metadata",
        GotoTable = 5 => "goto_table",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OrderError {
    #[error("duplicate {} instruction not allowed, for OpenFlow 1.1+ compatibility", .0.name())]
    Duplicate(Instruction),
    #[error(
        "invalid instruction ordering: {} must appear before {}, for OpenFlow 1.1+ compatibility",
        .0.name(), .1.name()
    )]
    Late(Instruction, Instruction),
}

impl Instruction {
    /// The instruction's type in OpenFlow 1.1 and later.
    pub fn number(self) -> u16 {
        match self {
            Self::GotoTable => 1,
            Self::WriteMetadata => 2,
            Self::WriteActions => 3,
            Self::ApplyActions => 4,
            Self::ClearActions => 5,
            Self::Meter => 6,
        }
    }

    pub fn from_number(number: u16) -> Option<Self> {
        Self::ALL.iter().copied().find(|instruction| instruction.number() == number)
    }

    #[inline]
    pub fn of(action: &Action, version: Version) -> Self {
        match action {
            Action::Meter(_) if version < Version::V15 => Self::Meter,
            Action::ClearActions => Self::ClearActions,
            Action::WriteActions(_) => Self::WriteActions,
            Action::WriteMetadata { .. } => Self::WriteMetadata,
            Action::GotoTable(_) => Self::GotoTable,
            _ => Self::ApplyActions,
        }
    }

    pub fn check_order(actions: &[Action], version: Version) -> Result<(), OrderError> {
        actions.windows(2).try_for_each(|pair| {
            match (Self::of(&pair[0], version), Self::of(&pair[1], version)) {
                (Self::ApplyActions, Self::ApplyActions) => Ok(()),
                (first, second) if first == second => Err(OrderError::Duplicate(first)),
                (first, second) if first > second => Err(OrderError::Late(second, first)),
                _ => Ok(()),
            }
        })
    }
}
