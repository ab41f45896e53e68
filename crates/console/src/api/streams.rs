//! The answers that last: events and captures.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::StatusCode;
use base64::prelude::{BASE64_STANDARD, Engine};
use dissect::{DataLink, Dissector, LayerText, PcapngWriter, Record};
use futures_util::{Stream, StreamExt, stream};
use inspect::Error;
use inspect::capture::Batch;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;
use transport::jsonrpc::Connection;

use super::network::Nothing;
use super::{Answer, Failure, Shared};
use crate::MAX_STREAMS;
use crate::monitor::Update;

pub const PCAPNG: &str = "application/x-pcapng";
const DEFAULT_PACKETS: usize = 1000;
const MAX_PACKETS: usize = 100_000;
/// A capture without packets still sends something this often, and so notices a client that has gone.
const HEARTBEAT: Duration = Duration::from_secs(1);

fn reserve(console: &Shared) -> Answer<OwnedSemaphorePermit> {
    Arc::clone(&console.streams).try_acquire_owned().map_err(|_| {
        Failure::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MAX_STREAMS} streams are open already"),
        )
    })
}

pub async fn events(console: Shared, _: Nothing) -> Answer<impl Stream<Item = Update>> {
    let state = (console.monitor.subscribe(), reserve(&console)?);
    Ok(stream::unfold(state, async |mut state| Some((state.0.recv().await.ok()?, state))))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CaptureQuery {
    /// A bridge, a port or `any`.
    target: String,
    /// Take a bridge's name for that of its local port.
    port: Option<bool>,
    /// What `appctl capture` takes for its match.
    filter: Option<String>,
    /// Only dropped packets.
    drops: Option<bool>,
    /// Keep only so many bytes of each packet.
    snaplen: Option<u32>,
    /// End after so many packets, up to 100,000. The default is 1,000.
    count: Option<usize>,
}

/// The packets since the last event.
#[derive(Serialize, JsonSchema)]
pub struct Captured {
    packets: Vec<Packet>,
    /// How many the capture has missed so far, since they came too fast.
    lost: u64,
    /// In Base64. The parts of all events, one after another, are a pcapng file.
    pcapng: String,
}

#[derive(Serialize, JsonSchema)]
struct Packet {
    /// In seconds since 1970.
    time: f64,
    port: Option<String>,
    outbound: bool,
    length: usize,
    /// Why it was dropped, if it was.
    comment: Option<String>,
    layers: Vec<Layer>,
    /// In Base64.
    frame: String,
}

#[derive(Serialize, JsonSchema)]
struct Layer {
    title: String,
    summary: String,
    /// Each is a name, as Wireshark has it, and a value.
    fields: Vec<[String; 2]>,
}

pub async fn capture(console: Shared, query: CaptureQuery) -> Answer<impl Stream<Item = Captured>> {
    let mut dissector = Dissector::default();
    Ok(Capture::open(&console, query).await?.parts().map(move |(batch, pcapng)| Captured {
        packets: batch.records.into_iter().map(|it| describe(&mut dissector, it)).collect(),
        lost: batch.lost,
        pcapng: BASE64_STANDARD.encode(pcapng),
    }))
}

pub async fn capture_file(console: Shared, query: CaptureQuery) -> Answer<Body> {
    let parts = Capture::open(&console, query).await?.parts();
    Ok(Body::from_stream(parts.map(|(_, pcapng)| Ok::<_, Infallible>(pcapng))))
}

fn describe(dissector: &mut Dissector, record: Record) -> Packet {
    let layers = dissector.dissect(&record);
    let layers = layers.iter().map(LayerText::from);
    Packet {
        time: record.time.unwrap_or_default().as_secs_f64(),
        port: record.port,
        outbound: record.is_outbound == Some(true),
        length: record.len,
        comment: record.comment,
        layers: layers
            .map(|LayerText { title, summary, fields }| Layer { title, summary, fields })
            .collect(),
        frame: BASE64_STANDARD.encode(&record.frame),
    }
}

/// The daemon ends the capture when this is dropped.
struct Capture {
    connection: Connection,
    writer: PcapngWriter,
    /// How many more packets are wanted.
    left: usize,
    /// How many of the lost packets the file tells of.
    noted: u64,
    _permit: OwnedSemaphorePermit,
}

impl Capture {
    async fn open(console: &Shared, query: CaptureQuery) -> Answer<Self> {
        let left = query.count.unwrap_or(DEFAULT_PACKETS);
        if !(1..=MAX_PACKETS).contains(&left) {
            return Err(Failure::bad_request(format!("count is from 1 to {MAX_PACKETS}")));
        }
        let _permit = reserve(console)?;
        let words = [
            (query.drops == Some(true)).then(|| "--drops".to_owned()),
            (query.port == Some(true)).then(|| "--port".to_owned()),
            query.snaplen.map(|len| format!("--snaplen={len}")),
            Some(query.target.clone()),
            query.filter.filter(|filter| !filter.trim().is_empty()),
        ];
        let mut connection = console.client.connect().await.map_err(Error::Unreachable)?;
        let answer = connection
            .call("capture", words.into_iter().flatten().map(Value::from).collect())
            .await;
        answer
            .map_err(|it| Error::Unreachable(it.to_string()))?
            .map_err(|it| Error::refusal(&it))?;
        let writer = PcapngWriter::new().and_then(|mut writer| {
            writer.announce(DataLink::ETHERNET, &Some(query.target)).map(|_| writer)
        });
        let writer = writer.map_err(|error| Failure::bad_request(error.to_string()))?;
        Ok(Self { connection, writer, left, noted: 0, _permit })
    }

    /// Batches of packets, each with its part of the file. They end early if the daemon does.
    fn parts(self) -> impl Stream<Item = (Batch, Vec<u8>)> {
        stream::unfold(self, async |mut capture| Some((capture.next().await?, capture)))
    }

    async fn next(&mut self) -> Option<(Batch, Vec<u8>)> {
        let began = Instant::now();
        while self.left > 0 {
            let answer = self.connection.call("next", Vec::new()).await.ok()?.ok()?;
            let mut batch = Batch::parse(&answer)?;
            batch.records.truncate(self.left);
            self.left -= batch.records.len();
            for record in &batch.records {
                let lost =
                    batch.lost.saturating_sub(std::mem::replace(&mut self.noted, batch.lost));
                self.writer.add(record, lost).ok()?;
            }
            let bytes = self.writer.take_bytes();
            if !bytes.is_empty() || began.elapsed() >= HEARTBEAT {
                return Some((batch, bytes));
            }
        }
        None
    }
}
