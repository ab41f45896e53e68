//! The field table.

use flow::{Field, Key, PortNo, SetField, Subfield, slot};

#[test]
fn names_and_codes_lead_back_to_their_field() {
    for &field in Field::ALL {
        let info = field.info();
        for name in
            info.alias.into_iter().chain([info.name]).chain(info.codes.iter().map(|it| it.name))
        {
            assert_eq!(Field::from_any_name(name), Some(field));
        }
        for code in info.codes {
            assert_eq!(Field::from_code(code.class, code.number, code.experimenter), Some(field));
        }
    }
}

#[test]
fn a_write_does_what_the_plain_slot_accessors_do() {
    for &field in Field::ALL {
        for background in [Key::ZERO, !Key::ZERO] {
            let value = 0x0123_4567_89ab_cdef_0fed_cba9_8765_4321 & field.info().stored;
            let (mut fast, mut plain) = (background, background);
            field.set(&mut fast, value);
            let bits = field.slot_bits(value, u128::MAX);
            plain.set_masked(bits.slot, bits.value, bits.mask);
            assert_eq!(fast, plain, "{field:?}");
            assert_eq!(field.get(&fast), value, "{field:?}");
        }
    }
}

#[test]
fn fields_that_share_a_slot_see_each_other() {
    let mut key = Key::ZERO;
    Field::Xxreg1.set(&mut key, 1 << 96 | 2);
    assert_eq!([Field::Reg4, Field::Reg7, Field::Xreg3].map(|field| field.get(&key)), [1, 2, 2]);
    Field::IpDscp.set(&mut key, 46);
    Field::NwEcn.set(&mut key, 1);
    assert_eq!((Field::NwTos.get(&key), key.get(slot::NW_TOS)), (184, 185));
    Field::InPort.set(&mut key, PortNo::LOCAL.0.into());
    assert_eq!(Field::InPortOxm.get(&key), 0xffff_fffe);
    Field::DlVlanPcp.set(&mut key, 5);
    assert_eq!(Field::VlanTci.get(&key), 0xb000);
}

#[test]
fn a_wide_write_splits_into_loads() {
    let set = SetField::new(Field::Xxreg0, 1 << 127 | 5, u128::MAX << 2 | 1, false);
    let run = |offset, width| Subfield::new(Field::Xxreg0, offset, width).unwrap();
    assert_eq!(
        set.runs().collect::<Vec<_>>(),
        [(run(0, 1), 1), (run(2, 64), 1), (run(66, 62), 1 << 61)]
    );
}

#[test]
fn every_field_above_ethernet_has_a_layer() {
    for &field in Field::ALL.iter().filter(|field| **field > Field::VlanPcp) {
        let mut matching = flow::Match::default();
        field.require(&mut matching, 0, field.exact_mask());
        let mut ethernet = flow::Match::default();
        Field::PacketType.require(&mut ethernet, 0, u128::MAX);
        assert!(matching.normalize() && matching == ethernet, "{field:?}");
    }
}
