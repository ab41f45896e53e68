//! Actions as the journal stores them.
//!
//! Text and OpenFlow each fail to say some actions exactly. This form is JSON that is derived from
//! the types, so it holds every action that exists.

use flow::Action;
use flow::action::{Clause, MAX_ACTION_DEPTH};
use flow::text::{Names, parse_instructions};
use serde::Deserialize;

/// A `ct` takes three levels for its actions, and the innermost action a few for its own members.
const MAX_BRACKETS: usize = 3 * MAX_ACTION_DEPTH + 16;

pub fn write(actions: &[Action]) -> String {
    serde_json::to_string(actions).expect("actions hold nothing that JSON lacks")
}

pub fn read(text: &str) -> Result<Box<[Action]>, String> {
    // Version 1 has the flow syntax.
    if !text.starts_with('[') {
        return parse_instructions(text, Names::NONE).map_err(|error| error.to_string());
    }
    // No name needs an escape, and one could hide a string's end.
    if text.len() > MAX_BRACKETS && (text.contains('\\') || depth(text) > MAX_BRACKETS) {
        return Err("they are nested too deeply".to_owned());
    }
    let mut reader = serde_json::Deserializer::from_str(text);
    reader.disable_recursion_limit();
    let actions = Box::<[Action]>::deserialize(&mut reader).map_err(|error| error.to_string())?;
    let mut is_impossible = |action: &Action| match action {
        Action::Conjunction(Clause { index, count, .. }) => index >= count || *count > Clause::MAX,
        _ => action.form().is_none(),
    };
    if Action::any(&actions, &mut is_impossible) {
        return Err("there is no such action".to_owned());
    }
    Ok(actions)
}

/// How deep the brackets outside strings go.
fn depth(text: &str) -> usize {
    let outside = text.split('"').step_by(2).flat_map(str::bytes);
    let levels = outside.scan(0usize, |level, byte| {
        match byte {
            b'[' | b'{' => *level += 1,
            b']' | b'}' => *level = level.saturating_sub(1),
            _ => {}
        }
        Some(*level)
    });
    levels.max().unwrap_or(0)
}
