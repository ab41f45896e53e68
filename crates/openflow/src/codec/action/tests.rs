//! Every declared form can be printed, parsed, encoded and decoded.

use flow::action::{Argument, Form, Kind, Word, Words};
use flow::text::{ActionsText, Names, parse_instructions};
use flow::{Action, Field, Key, Subfield, Version};

use super::{read, write};
use crate::check::Known;

/// The forms that have no layout to make an example from.
const IRREGULAR: &[&str] = &[
    "output:1,output:reg0,controller(id=1),dec_ttl,resubmit(1,2),clone(1),note:01.02.03.04.05.06",
    "bundle(eth_src,0,hrw,ofport,members:1),bundle_load(eth_src,0,hrw,ofport,reg0,members:1)",
    "multipath(eth_src,0,hrw,2,0,reg0),check_pkt_larger(9)->reg0[0],encap(nsh)",
    "load:1->reg0[3],set_field:1->reg0,move:reg0->reg1",
    "set_field:1->tun_metadata0,delete_field:tun_metadata0",
    "learn(table=1),ct(nat),sample(probability=1),write_actions(1)",
    "conjunction(1,1/2)",
];

fn example(argument: &Argument) -> u64 {
    match argument.kind {
        Kind::Bits => Subfield::whole(Field::Reg1).to_word(),
        _ => (1..).find(|word| (argument.is_valid)(*word)).unwrap(),
    }
}

fn survives_the_wire(actions: &[Action], version: Version) -> bool {
    let encode = if version == Version::V10 { write::actions } else { write::instructions };
    let mut bytes = Vec::new();
    encode(actions, version, &mut Known::new(&Key::ZERO), &mut bytes);
    read::instructions(&bytes, version).is_ok_and(|decoded| *decoded == *actions)
}

#[test]
fn every_form_survives_as_text_and_in_some_version() {
    let parse = |text: &str| parse_instructions(text, Names::NONE).unwrap().into_vec();
    let mut examples: Vec<_> = IRREGULAR.iter().flat_map(|text| parse(text)).collect();
    for layout in Form::ALL.iter().filter_map(|form| form.layout.as_ref()) {
        let mut words = Words::default();
        words.iter_mut().zip(layout.arguments).for_each(|(word, it)| *word = example(it));
        examples.push((layout.build)(&words));
    }
    for actions in examples.chunks(1) {
        assert_eq!(parse(&ActionsText(actions, Names::NONE).to_string()), actions);
        assert!(Version::ALL.iter().any(|it| survives_the_wire(actions, *it)), "{actions:?}");
    }
    for Form { syntax, .. } in Form::ALL {
        let mut has_it = |action: &Action| action.form().unwrap().syntax == *syntax;
        assert!(Action::any(&examples, &mut has_it), "{syntax} needs an example");
    }
}
