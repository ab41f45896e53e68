//! What each fuzz target does with an input, and the inputs that it starts from.
//!
//! `scripts/fuzz` searches. The test here replays the seeds, and the inputs in `cases/` that once
//! found a fault.
#![forbid(unsafe_code)]

pub mod database_file;
pub mod dissection;
pub mod flow_syntax;
pub mod forwarding;
pub mod frames;
pub mod journal;
pub mod json_rpc;
pub mod links;
pub mod openflow;
pub mod vhost;

// The fuzzers use a part of what the crates' own tests have.
#[allow(dead_code)]
#[path = "../../crates/switch/tests/switch/bench.rs"]
mod bench;
#[allow(dead_code)]
#[path = "../../tests/tests/dissect/samples.rs"]
mod dissector_samples;
#[allow(dead_code)]
#[path = "../../crates/openflow/tests/openflow/samples.rs"]
mod samples;

pub type Input = Vec<u8>;

/// Parts an input into pieces. Unlike a length, a separator survives insertions and splicing.
const SEPARATOR: &[u8] = b"\n~~\n";

fn pieces(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let all = rest?;
        let end = all.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        rest = end.map(|end| &all[end + SEPARATOR.len()..]);
        Some(&all[..end.unwrap_or(all.len())])
    })
}

fn join<T: AsRef<[u8]>>(pieces: impl IntoIterator<Item = T>) -> Input {
    Vec::from_iter(pieces.into_iter().map(|piece| piece.as_ref().to_vec())).join(SEPARATOR)
}

#[cfg(test)]
mod replays {
    use std::path::{Path, PathBuf};
    use std::{env, fs};

    use super::*;

    /// Also writes the seeds to `$TURNOUT_CORPUS/TARGET`, if that is set.
    fn replay(target: &str, run: fn(&[u8]), seeds: Vec<Input>) {
        assert!(!seeds.is_empty());
        seeds.iter().for_each(|seed| run(seed));
        let cases = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("cases").join(target));
        for case in cases.into_iter().flatten().map(|entry| entry.unwrap().path()) {
            println!("{}", case.display());
            run(&fs::read(case).unwrap());
        }
        if let Some(corpus) = env::var_os("TURNOUT_CORPUS") {
            let folder = PathBuf::from(corpus).join(target);
            fs::create_dir_all(&folder).unwrap();
            for (number, seed) in seeds.iter().enumerate() {
                fs::write(folder.join(format!("seed-{number}")), seed).unwrap();
            }
        }
    }

    macro_rules! replays {
        ($($target:ident: $run:path, $seeds:path;)*) => {$(
            #[test]
            fn $target() {
                replay(stringify!($target), $run, $seeds());
            }
        )*};
    }

    replays! {
        database_file: database_file::run, database_file::seeds;
        dissection: dissection::run, dissection::seeds;
        flow_syntax: flow_syntax::run, flow_syntax::seeds;
        forwarding: forwarding::run, forwarding::seeds;
        frames: frames::run, frames::seeds;
        journal: journal::run, journal::seeds;
        json_rpc: json_rpc::run, json_rpc::seeds;
        links: links::run, links::seeds;
        openflow: openflow::run, openflow::seeds;
        vhost_messages: vhost::messages, vhost::message_seeds;
        vhost_rings: vhost::rings, vhost::ring_seeds;
    }
}
