//! The exporting process's reliability statistics, of RFC 7011 section 4.3.

pub(super) const OPTIONS_TEMPLATE_SET: u16 = 3;
/// Above those of all flow records.
pub(super) const TEMPLATE_ID: u16 = 0x8000;

const EXPORTING_PROCESS_ID: u16 = 144;
const NOT_SENT_FLOW_TOTAL_COUNT: u16 = 166;
const NOT_SENT_PACKET_TOTAL_COUNT: u16 = 167;
const NOT_SENT_OCTET_TOTAL_COUNT: u16 = 168;
/// Each exporter has sockets of its own, by which a collector tells them apart.
const PROCESS: u32 = 1;

/// A number of flow records, and the traffic that they describe.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub flows: u64,
    pub packets: u64,
    pub octets: u64,
}

impl Totals {
    pub fn add(&mut self, other: Self) {
        self.flows = self.flows.wrapping_add(other.flows);
        self.packets = self.packets.wrapping_add(other.packets);
        self.octets = self.octets.wrapping_add(other.octets);
    }

    /// The record that says that these were not sent.
    pub fn record(self) -> Vec<u8> {
        let counts = [self.flows, self.packets, self.octets].map(u64::to_be_bytes);
        [&PROCESS.to_be_bytes()[..], counts.as_flattened()].concat()
    }
}

pub(super) fn template() -> Vec<u8> {
    let (fields, scope_fields) = (4, 1);
    let elements = [
        [EXPORTING_PROCESS_ID, 4],
        [NOT_SENT_FLOW_TOTAL_COUNT, 8],
        [NOT_SENT_PACKET_TOTAL_COUNT, 8],
        [NOT_SENT_OCTET_TOTAL_COUNT, 8],
    ];
    let words =
        [TEMPLATE_ID, fields, scope_fields].into_iter().chain(elements.into_iter().flatten());
    words.flat_map(u16::to_be_bytes).collect()
}
