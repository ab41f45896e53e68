//! One message: printed, decoded, and encoded in every version.

use flow::Action;
use flow::text::{ActionsText, Names, parse_instructions};
use openflow::text::Printer;
use openflow::{Envelope, Message, Protocol, Version};

use crate::{Input, samples};

const PRINTER: Printer =
    Printer { names: Names::NONE, verbosity: 4, describe_packet: packet::describe };

pub fn run(input: &[u8]) {
    _ = openflow::first_message(input);
    let mut bytes = input.to_vec();
    if let (Ok(len), Some(field)) = (u16::try_from(input.len()), bytes.get_mut(2..4)) {
        field.copy_from_slice(&len.to_be_bytes());
    }
    assert!(PRINTER.message(&bytes).ends_with('\n'));
    for is_strict in [false, true] {
        if let Ok(message) = Envelope::open(&bytes).and_then(|it| it.decode(is_strict)) {
            encode(&message);
            match &message {
                Message::FlowMod(request) => reread(&request.actions),
                Message::GroupMod(request) => {
                    request.group.buckets.iter().for_each(|bucket| reread(&bucket.actions));
                }
                _ => {}
            }
        }
    }
}

/// The journal keeps actions as text, so a list that cannot be read back would cost all tables.
fn reread(actions: &[Action]) {
    let print = |actions: &[Action]| ActionsText(actions, Names::NONE).to_string();
    let text = print(actions);
    let back = parse_instructions(&text, Names::NONE).map_err(|error| error.to_string());
    assert_eq!(back.map(|actions| print(&actions)), Ok(text));
}

/// Whatever one controller adds, another may dump in any version.
pub fn encode(message: &Message) {
    for version in Version::ALL {
        if let Ok(bytes) = message.clone().to_bytes(Protocol::new(version), 1) {
            assert!(openflow::first_message(&bytes).unwrap().is_some());
            PRINTER.message(&bytes);
        }
    }
}

pub fn seeds() -> Vec<Input> {
    let rules = crate::flow_syntax::RULES.map(|text| Message::FlowMod(samples::rule(text)));
    let encoded = |version| rules.clone().map(|it| it.to_bytes(Protocol::new(version), 1));
    let rules = Version::ALL.into_iter().flat_map(encoded).flatten();
    let all = samples::encoded().into_iter().map(|(_, bytes)| bytes).chain(rules);
    Vec::from_iter(std::collections::BTreeSet::from_iter(all))
}
