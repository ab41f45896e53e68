//! Which actions may stand together, and which inside which.

use super::Action;
use crate::field::Field;

/// How deep `clone`, `ct` and `write_actions` may nest.
pub const MAX_ACTION_DEPTH: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlaceError {
    #[error("cannot set CT fields outside of ct action")]
    ConntrackField,
    #[error("Cannot have NAT action outside of \"ct\" action")]
    Nat,
    #[error("ct action doesn't support nested action {0}")]
    ActionInConntrack(&'static str),
    #[error("ct action doesn't support nested modification of {0}")]
    FieldInConntrack(&'static str),
    #[error(
        "\"conjunction\" actions may be used along with \"note\" but not any other kind of action \
         (such as the \"{0}\" action used here)"
    )]
    BesideConjunction(&'static str),
}

/// Checks a list that is not inside a `ct`, and the lists inside it.
pub fn check_places(actions: &[Action]) -> Result<(), PlaceError> {
    for action in actions {
        match action {
            Action::Nat(_) => return Err(PlaceError::Nat),
            Action::Conntrack(ct) => ct.actions.iter().try_for_each(check_in_conntrack)?,
            Action::Conjunction(_) => {
                let fits =
                    |other: &&Action| matches!(other, Action::Conjunction(_) | Action::Note(_));
                let other = actions.iter().find(|other| !fits(other));
                return other.map_or(Ok(()), |it| Err(PlaceError::BesideConjunction(it.name())));
            }
            _ if action.written_field().is_some_and(belongs_to_connection) => {
                return Err(PlaceError::ConntrackField);
            }
            _ if !action.inner().is_empty() => check_places(action.inner())?,
            _ => {}
        }
    }
    Ok(())
}

fn belongs_to_connection(field: Field) -> bool {
    matches!(field, Field::CtMark | Field::CtLabel)
}

fn check_in_conntrack(action: &Action) -> Result<(), PlaceError> {
    match (action, action.written_field()) {
        (Action::Nat(_), _) => Ok(()),
        (Action::SetField(_) | Action::Move { .. }, Some(field)) => belongs_to_connection(field)
            .then_some(())
            .ok_or(PlaceError::FieldInConntrack(field.name())),
        _ => Err(PlaceError::ActionInConntrack(action.name())),
    }
}
