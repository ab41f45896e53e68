//! The text syntax of fields, matches and actions, as `ofctl` reads and prints it.

pub(crate) mod action_parse;
pub(crate) mod action_print;
mod arguments;
mod match_parse;
mod match_print;
mod names;
mod options;
mod tokens;
mod value;

pub(crate) use action_parse::{Input, parse_move, parse_within};
pub use action_parse::{parse_actions, parse_instructions};
pub use action_print::ActionsText;
pub use match_parse::{parse_flow, parse_key, parse_match_term};
pub use match_print::{KeyText, MatchText};
pub use names::Names;
pub(crate) use options::Options;
pub use tokens::{
    pairs, parse_hex_bytes, parse_hex_dump, parse_integer, parse_number, split_hex_dump,
};
pub use value::{Hex, HexBytes, Mac, ValueText, parse_subfield, parse_value};

/// Why some text could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub String);

/// A [`ParseError`](crate::text::ParseError) with a formatted message.
#[macro_export]
macro_rules! parse_error {
    ($($message:tt)*) => {
        $crate::text::ParseError(format!($($message)*))
    };
}

pub type Result<T> = std::result::Result<T, ParseError>;
