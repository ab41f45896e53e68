//! A journal, restored into a bridge and then dumped and written anew. An input that does not start
//! like one becomes the contents of a frame with right checksums.

use std::fs;

use datapath::Topology;
use flow::text::Names;
use openflow::text::{parse_bundle_entry, parse_meter_mod};
use openflow::{Message, MeterCommand, Selector};
use switch::{BridgeMut, SharedSwitch, Switch};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use crate::{Input, flow_syntax, samples};

const HEADER: &[u8] = b"TURNOUTJ\x02\0\0\0";
const FRAME_HEADER: usize = 12;
const OWNER: &str = "o";

struct Lab {
    switch: SharedSwitch,
    folder: TempDir,
    runtime: Runtime,
}

impl Lab {
    fn new() -> Self {
        Self {
            switch: Switch::start(Topology::imagined(&[0]), Default::default()).unwrap(),
            folder: TempDir::new().unwrap(),
            runtime: Builder::new_current_thread().enable_time().build().unwrap(),
        }
    }

    /// Starts a bridge from `journal`, and returns the one that it leaves.
    fn cycle(&self, journal: &[u8], edit: impl FnOnce(&mut BridgeMut)) -> Vec<u8> {
        let path = self.folder.path().join("br0.journal");
        fs::write(&path, journal).unwrap();
        let id = {
            let mut switch = self.switch.borrow_mut();
            switch.open_journals(self.folder.path(), None).unwrap();
            let id = switch.add_bridge("br0");
            let mut bridge = switch.bridge_mut(id).unwrap();
            bridge.restore(OWNER);
            bridge.tables_mut().set_owner(OWNER.into());
            edit(&mut bridge);
            id
        };
        self.runtime.block_on(switch::close_journals(&self.switch));
        self.switch.borrow_mut().remove_bridge(id);
        self.runtime.block_on(switch::sync(&self.switch));
        fs::read(path).unwrap()
    }
}

pub fn run(input: &[u8]) {
    let len = input.len() as u32;
    let frame = [len, crc32c::crc32c(&len.to_le_bytes()), crc32c::crc32c(input)];
    let framed = [HEADER, frame.map(u32::to_le_bytes).as_flattened(), input].concat();
    thread_local!(static LAB: Lab = Lab::new());
    LAB.with(|lab| {
        lab.cycle(if input.starts_with(&HEADER[..8]) { input } else { &framed }, |bridge| {
            let rules = bridge.flow_stats(&Selector::default()).collect();
            crate::openflow::encode(&Message::FlowStatsReply(rules));
        })
    });
}

pub fn seeds() -> Vec<Input> {
    let lab = Lab::new();
    let seeds = |rule| {
        let journal = lab.cycle(b"", |bridge| {
            bridge
                .tables_mut()
                .modify_meter(parse_meter_mod(samples::METER, MeterCommand::Add).unwrap())
                .unwrap();
            for line in ["group group_id=1,type=all,bucket=output:1", &format!("flow {rule}")] {
                bridge.apply_one(parse_bundle_entry(line, Names::NONE).unwrap().request).unwrap();
            }
        });
        let (mut rest, mut contents) = (&journal[HEADER.len()..], Vec::new());
        while let Some(&len) = rest.first_chunk() {
            let frame;
            (frame, rest) = rest[FRAME_HEADER..].split_at(u32::from_le_bytes(len) as usize);
            contents.extend(frame);
        }
        [contents, journal]
    };
    flow_syntax::RULES.into_iter().chain(samples::RULES).flat_map(seeds).collect()
}
