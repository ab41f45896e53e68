//! The switch's end of `appctl capture`: a feed of packets that lasts as long as its connection.
//!
//! Each answer is a JSON object with the `packets` since the last one, the number `lost` so far,
//! whether `more` are waiting, and whether the port or bridge is `gone`. The argument `stop` ends the
//! capture, and leaves its queue to be read.

mod matches;
mod tcpdump;

use std::collections::BTreeMap;
use std::time::{Duration, Instant, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use datapath::{CaptureReader, Filter, PacketRecord, Selection};
use flow::text::Names;
use megaflow::{DroppingRule, Port};
use runtime::unixctl::{Feed, MANY, Reply, attach_values};
use serde_json::{Value, json};
use switch::{SharedSwitch, Switch};

use super::drops::{DroppingRules, explain};
use super::scope::Scope;
use crate::appctl::registry::Registry;

const MAX_CAPTURES: usize = 8;
/// An answer has at most this many packets, and ends with the one that passes this many bytes.
const ANSWER_PACKETS: usize = 512;
const ANSWER_BYTES: usize = 256 << 10;
const MAX_KNOWN_RULES: usize = 1 << 16;
/// How long an answer waits after one that emptied the queue.
const PAUSE: Duration = Duration::from_millis(10);
/// How often a capture looks for new ports.
const FOLLOWING: Duration = Duration::from_millis(100);

pub(super) fn register(registry: &Registry) {
    let switch = registry.switch.clone();
    let usage = "[options] bridge|port|any [filter]";
    registry
        .commands
        .add_feed("capture", usage, 1..=MANY, move |args| Session::open(&switch, args));
}

struct Session {
    switch: SharedSwitch,
    scope: Scope,
    reader: CaptureReader,
    /// Also of ports that have gone, whose packets may still be in the queue.
    names: BTreeMap<Port, String>,
    rules: BTreeMap<DroppingRule, String>,
    followed: Instant,
    is_running: bool,
    has_more: bool,
    is_gone: bool,
}

impl Session {
    fn open(shared: &SharedSwitch, args: &[String]) -> Result<Self, String> {
        let (mut drops, mut is_port, mut snap_len) = (false, false, packet::MAX_FRAME);
        let mut words = Vec::new();
        for word in attach_values(args, &["--snaplen"])? {
            match word.split_once('=') {
                None if word == "--drops" => drops = true,
                None if word == "--port" => is_port = true,
                Some(("--snaplen", len)) => {
                    let len = len.parse().ok().filter(|len| *len > 0);
                    snap_len = len.ok_or("--snaplen needs a positive number of bytes")?;
                }
                _ if word.starts_with("--") => return Err(format!("{word}: unknown option")),
                _ => words.push(word),
            }
        }
        let switch = shared.borrow();
        let (name, terms) = words.split_first().ok_or("a bridge or a port is needed")?;
        let scope = Scope::named(&switch, name, is_port)?;
        let ports = scope.ports(&switch).into_iter().map(|it| (it.number, it.name)).collect();
        let filter = parse_filter(&terms.join(" "), &Names { ports, ..Names::default() })?;
        if switch.datapath().captures() >= MAX_CAPTURES {
            return Err(format!("at most {MAX_CAPTURES} captures can run at once"));
        }
        drop(switch);
        let mut session = Self {
            switch: shared.clone(),
            scope,
            reader: CaptureReader::new(Selection { drops, filter, snap_len }),
            names: BTreeMap::new(),
            rules: BTreeMap::new(),
            followed: Instant::now(),
            is_running: true,
            has_more: true,
            is_gone: false,
        };
        session.follow_ports();
        Ok(session)
    }

    fn follow_ports(&mut self) {
        let switch = &mut *self.switch.borrow_mut();
        let ports = self.scope.ports(switch);
        self.is_gone = ports.is_empty();
        let numbers = ports.iter().map(|it| (it.port, it.number)).collect();
        switch.datapath_mut().listen(self.reader.capture(), numbers);
        self.names.extend(ports.into_iter().map(|it| (it.port, it.name)));
    }

    fn stop(&mut self) {
        if std::mem::take(&mut self.is_running) {
            self.switch.borrow_mut().datapath_mut().end_capture(self.reader.capture());
        }
    }

    fn take_packets(&mut self) -> Vec<PacketRecord<Vec<u8>>> {
        let (mut packets, mut bytes) = (Vec::new(), 0);
        self.has_more = true;
        while self.has_more && packets.len() < ANSWER_PACKETS && bytes < ANSWER_BYTES {
            let packet = self.reader.take().inspect(|packet| bytes += packet.content.len());
            self.has_more = packet.is_some();
            packets.extend(packet);
        }
        packets
    }

    /// Finding a rule takes a look through its table, so each is looked for once.
    fn learn_rules(&mut self, packets: &[PacketRecord<Vec<u8>>]) {
        if self.rules.len() > MAX_KNOWN_RULES {
            self.rules.clear();
        }
        let dropping_rules = packets.iter().filter_map(|packet| packet.point.dropping_rule());
        let new = Vec::from_iter(dropping_rules.filter(|it| !self.rules.contains_key(it)));
        let switch: &Switch = &self.switch.borrow();
        let found = DroppingRules::find(switch, new.iter().copied());
        self.rules.extend(
            new.into_iter().map(|dropping_rule| (dropping_rule, found.text(dropping_rule))),
        );
    }

    fn describe(&self, packet: &PacketRecord<Vec<u8>>) -> Value {
        json!({
            "time": packet.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64,
            "port": self.names.get(&packet.port),
            "outbound": !packet.point.is_inbound(),
            "dropped": explain(packet.point, |dropping_rule| self.rules[&dropping_rule].clone()),
            "length": packet.len,
            "frame": BASE64_STANDARD.encode(&packet.content),
        })
    }
}

impl Feed for Session {
    async fn greet(&mut self) -> Reply {
        switch::settle(&self.switch).await;
        "the packets follow on this connection; Turnout's appctl reads them".into()
    }

    async fn next(&mut self, args: Vec<String>) -> Result<Reply, String> {
        match &args[..] {
            [word] if word == "stop" => {
                self.stop();
                switch::settle(&self.switch).await;
            }
            [_, ..] => return Err("the only argument is stop".into()),
            [] if self.has_more => {}
            [] => tokio::time::sleep(PAUSE).await,
        }
        let packets = self.take_packets();
        self.learn_rules(&packets);
        let packets = Vec::from_iter(packets.iter().map(|packet| self.describe(packet)));
        if self.is_running && self.followed.elapsed() >= FOLLOWING {
            self.followed = Instant::now();
            self.follow_ports();
        }
        let mut json =
            json!({"lost": self.reader.lost(), "more": self.has_more, "gone": self.is_gone});
        json["packets"] = packets.into();
        Ok(Reply { text: json.to_string(), json: None })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Several words are one OpenFlow match, unless tcpdump's keywords are among them.
fn parse_filter(text: &str, names: &Names) -> Result<Filter, String> {
    let words = tcpdump::split(text);
    match words.len() == 1 || words.iter().any(|word| tcpdump::is_keyword(word)) {
        true => tcpdump::parse(words, names),
        false => matches::parse_match(text, names).map(Filter::Match),
    }
}
