//! A database file: the input itself, and its lines as records with right checksums.

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use serde_json::json;

use crate::Input;

pub fn run(input: &[u8]) {
    for file in [input, &framed(input)] {
        if let Ok(loaded) = ovsdb::load(file) {
            assert!(loaded.base_size <= loaded.size && loaded.size <= file.len() as u64);
            let schema = loaded.database.schema().to_json();
            assert_eq!(ovsdb::schema::Schema::from_json(&schema).unwrap().to_json(), schema);
        }
    }
}

fn framed(lines: &[u8]) -> Input {
    let record = |line: &[u8]| {
        let sum = digest(&SHA1_FOR_LEGACY_USE_ONLY, line);
        let sum = String::from_iter(sum.as_ref().iter().map(|byte| format!("{byte:02x}")));
        [format!("OVSDB JSON {} {sum}\n", line.len()).as_bytes(), line].concat()
    };
    lines.split_inclusive(|&byte| byte == b'\n').flat_map(record).collect()
}

pub fn seeds() -> Vec<Input> {
    let [a, b] = [1, 2].map(|last| format!("00000000-0000-0000-0000-00000000000{last}"));
    let schema = json!({"name": "d", "version": "1.2.3", "cksum": "1 2", "tables": {
        "A": {"isRoot": true, "maxRows": 3, "indexes": [["s"]], "columns": {
            "s": {"type": {"key": {"type": "string", "minLength": 0, "maxLength": 9}}, "mutable": false},
            "m": {"type": {"key": {"type": "integer", "minInteger": -1, "maxInteger": 9},
                           "value": {"type": "uuid", "refTable": "B"}, "min": 0, "max": "unlimited"}}}},
        "B": {"columns": {
            "r": {"type": {"key": {"type": "real", "minReal": -0.5}, "min": 0, "max": 4}},
            "e": {"type": {"key": {"type": "boolean", "enum": ["set", [true, false]]}}, "ephemeral": true},
            "w": {"type": {"key": {"type": "uuid", "refTable": "A", "refType": "weak"}, "min": 0}}}}}});
    let records = [
        schema,
        json!({"A": {&a: {"s": "x", "m": ["map", [[1, ["uuid", b]]]]}},
               "B": {&b: {"r": ["set", [1.5, 2]], "w": ["uuid", a]}}, "_date": 1}),
        json!({"B": {&b: {"r": ["set", [1.5, 3]]}}, "_is_diff": true, "_comment": "c"}),
        json!({"A": {&a: null}, "B": {&b: null}}),
    ];
    let lines = |count| String::from_iter(records[..count].iter().map(|it| format!("{it}\n")));
    let seeds = [3, 4].map(|count| lines(count).into_bytes());
    assert!(seeds.iter().all(|seed| ovsdb::load(&framed(seed)).is_ok()));
    seeds.iter().flat_map(|seed| [seed.clone(), framed(seed)]).collect()
}
