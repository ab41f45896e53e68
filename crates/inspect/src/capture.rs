//! What the daemon's `capture` feed answers to `next`.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use dissect::{DataLink, Record};
use serde_json::Value;

pub struct Batch {
    pub records: Vec<Record>,
    /// Since the capture began.
    pub lost: u64,
    pub has_more: bool,
    /// The port or bridge does not exist at present.
    pub is_gone: bool,
}

impl Batch {
    pub fn parse(answer: &Value) -> Option<Self> {
        let answer: Value = serde_json::from_str(answer.as_str()?).ok()?;
        let record = |packet: &Value| {
            let frame = BASE64_STANDARD.decode(packet["frame"].as_str()?).ok()?;
            Some(Record {
                len: packet["length"].as_u64()? as usize,
                time: packet["time"].as_u64().map(Duration::from_nanos),
                port: packet["port"].as_str().map(str::to_owned),
                is_outbound: packet["outbound"].as_bool(),
                comment: packet["dropped"].as_str().map(|why| format!("dropped: {why}")),
                ..Record::new(DataLink::ETHERNET, frame)
            })
        };
        Some(Self {
            records: answer["packets"].as_array()?.iter().map(record).collect::<Option<_>>()?,
            lost: answer["lost"].as_u64()?,
            has_more: answer["more"].as_bool()?,
            is_gone: answer["gone"] == true,
        })
    }
}
