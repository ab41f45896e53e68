//! IPFIX (RFC 7011): records of sampled packets, each alone or gathered by flow.

mod record;
mod reliability;

use std::collections::VecDeque;

use ahash::AHashMap;
use flow::Narrow;

pub use record::{Flow, Headers};

use super::{MAX_DATAGRAM, Time, Usage};
use crate::Millis;
use record::{EndReason, Record};
use reliability::Totals;

/// Takes each finished message, and says whether it could be sent to every collector.
pub type MessageSink<'a> = &'a mut dyn FnMut(&[u8]) -> bool;

/// The most flows that a cache holds, whatever its settings say.
pub const MAX_FLOWS: usize = 1 << 18;
/// The longest virtual observation ID.
pub const MAX_LABEL: usize = 254;
/// The defaults of [`Settings`].
pub const TEMPLATE_INTERVAL: Millis = 60_000;
pub const STATISTICS_INTERVAL: Millis = 600_000;

/// Beyond this many observation domains, all start afresh.
const MAX_DOMAINS: usize = 1 << 16;
const HEADER: usize = 16;
const SET_HEADER: usize = 4;
const TEMPLATE_SET: u16 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// How long a flow gathers samples, and how many may at once. Zero in either means no cache.
    pub active_timeout: Millis,
    pub max_flows: usize,
    /// The virtual observation ID, which goes in every record.
    pub label: Option<String>,
    /// A template that is in use is repeated this often, for collectors that start late.
    pub template_interval: Millis,
    /// How often the exporter reports what it has failed to send.
    pub statistics_interval: Millis,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            active_timeout: 0,
            max_flows: 0,
            label: None,
            template_interval: TEMPLATE_INTERVAL,
            statistics_interval: STATISTICS_INTERVAL,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    /// The records begun, and those of them that are in the cache.
    pub flows: u64,
    pub cached: u64,
    pub samples: u64,
    /// For IPv4 and IPv6, the samples whose transport the records can describe, and the others.
    pub described: [u64; 2],
    pub undescribed: [u64; 2],
}

pub struct Exporter {
    flows: AHashMap<Flow, Usage>,
    /// The same, oldest first, each with the time when it came in.
    order: VecDeque<(Millis, Flow)>,
    statistics: Statistics,
    /// When reliability was last reported, or else when the exporter first ran.
    reported: Option<Millis>,
    writer: Writer,
}

impl Exporter {
    pub fn new(settings: Settings) -> Self {
        Self {
            flows: AHashMap::new(),
            order: VecDeque::new(),
            statistics: Statistics::default(),
            reported: None,
            writer: Writer { settings, ..Writer::default() },
        }
    }

    pub fn statistics(&self) -> Statistics {
        Statistics { cached: self.flows.len() as u64, ..self.statistics }
    }

    /// Takes one sample. `usage` is the traffic that it stands for.
    pub fn add(&mut self, flow: Flow, usage: Usage, time: Time, out: MessageSink) {
        let statistics = &mut self.statistics;
        statistics.samples += 1;
        if let Some(family) = flow.headers.family() {
            let has_transport = flow.headers.has_transport();
            statistics.described[family] += u64::from(has_transport);
            statistics.undescribed[family] += u64::from(!has_transport);
        }
        if let Some(known) = self.flows.get_mut(&flow) {
            return known.merge(usage);
        }
        statistics.flows += 1;
        let Settings { active_timeout, max_flows, .. } = self.writer.settings;
        if active_timeout == 0 || max_flows == 0 {
            return self.writer.write(&flow, usage, EndReason::Active, time, out);
        }
        if self.flows.len() >= max_flows.min(MAX_FLOWS) {
            self.end_oldest(EndReason::NoRoom, time, out);
        }
        self.order.push_back((time.now, flow.clone()));
        self.flows.insert(flow, usage);
    }

    /// Reports the flows that are due, or with `is_last` all.
    pub fn run(&mut self, time: Time, is_last: bool, out: MessageSink) {
        let timeout = self.writer.settings.active_timeout;
        while self.order.front().is_some_and(|(since, _)| is_last || time.now >= since + timeout) {
            self.end_oldest(if is_last { EndReason::Forced } else { EndReason::Active }, time, out);
        }
        self.writer.flush(time, out);
        let reported = self.reported.get_or_insert(time.now);
        if time.now >= *reported + self.writer.settings.statistics_interval {
            *reported = time.now;
            self.writer.report_reliability(time, out);
        }
    }

    fn end_oldest(&mut self, ending: EndReason, time: Time, out: MessageSink) {
        if let Some((_, flow)) = self.order.pop_front()
            && let Some(usage) = self.flows.remove(&flow)
        {
            self.writer.write(&flow, usage, ending, time, out);
        }
    }
}

#[derive(Default)]
struct Domain {
    /// How many records have been sent.
    sequence: u32,
    /// When each template was last sent.
    templates: AHashMap<u16, Millis>,
}

#[derive(Default)]
struct Writer {
    settings: Settings,
    domains: AHashMap<u32, Domain>,
    record: Record,
    /// The message under way: its domain, its sets, and how many records they hold.
    domain: u32,
    sets: Vec<u8>,
    count: u32,
    /// The traffic that those records describe, and that of all messages that could not be sent.
    described: Totals,
    not_sent: Totals,
    /// The ID of the last set, and where it starts.
    last_set: Option<(u16, usize)>,
}

impl Writer {
    fn write(
        &mut self,
        flow: &Flow,
        usage: Usage,
        ending: EndReason,
        time: Time,
        out: MessageSink,
    ) {
        let mut record = std::mem::take(&mut self.record);
        record.describe(flow, usage, ending, self.settings.label.as_deref(), time);
        let id = record.template_id();
        let sent = self.domains.get(&flow.domain).and_then(|domain| domain.templates.get(&id));
        let template = sent
            .is_none_or(|sent| time.now >= sent + self.settings.template_interval)
            .then(|| record.template());
        let needed = 2 * SET_HEADER + template.as_ref().map_or(0, Vec::len) + record.values.len();
        if flow.domain != self.domain || HEADER + self.sets.len() + needed > MAX_DATAGRAM {
            self.flush(time, out);
            self.domain = flow.domain;
        }
        if let Some(template) = template {
            if self.domains.len() >= MAX_DOMAINS && !self.domains.contains_key(&flow.domain) {
                self.domains.clear();
            }
            self.domains.entry(flow.domain).or_default().templates.insert(id, time.now);
            self.append(TEMPLATE_SET, &template);
        }
        self.append(id, &record.values);
        self.count += 1;
        self.described.add(Totals { flows: 1, packets: usage.packets, octets: usage.bytes });
        self.record = record;
    }

    /// Sends a message of its own, in the domain that stands for the whole exporter.
    fn report_reliability(&mut self, time: Time, out: MessageSink) {
        self.domain = 0;
        self.append(reliability::OPTIONS_TEMPLATE_SET, &reliability::template());
        self.append(reliability::TEMPLATE_ID, &self.not_sent.record());
        self.count += 1;
        self.flush(time, out);
    }

    fn append(&mut self, set: u16, bytes: &[u8]) {
        let start = match self.last_set {
            Some((id, start)) if id == set => start,
            _ => {
                self.sets.extend([set, 0].into_iter().flat_map(u16::to_be_bytes));
                self.sets.len() - SET_HEADER
            }
        };
        self.last_set = Some((set, start));
        self.sets.extend(bytes);
        let len = (self.sets.len() - start).narrow::<u16>();
        self.sets[start + 2..start + SET_HEADER].copy_from_slice(&len.to_be_bytes());
    }

    fn flush(&mut self, time: Time, out: MessageSink) {
        if self.last_set.take().is_none() {
            return;
        }
        let sequence = &mut self.domains.entry(self.domain).or_default().sequence;
        let first = 10 << 16 | (HEADER + self.sets.len()).narrow::<u32>();
        let words = [first, (time.unix / 1000).low::<u32>(), *sequence, self.domain];
        let mut message: Vec<u8> = words.into_iter().flat_map(u32::to_be_bytes).collect();
        message.append(&mut self.sets);
        *sequence = sequence.wrapping_add(std::mem::take(&mut self.count));
        let described = std::mem::take(&mut self.described);
        if !out(&message) {
            self.not_sent.add(described);
        }
    }
}
