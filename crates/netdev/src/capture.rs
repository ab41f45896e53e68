//! Reading and writing pcap files.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::time::SystemTime;

use flow::Narrow;
use packet::{Batch, DropReason, MAX_FRAME};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapParser};

use crate::Sent;
use crate::error::Error;

const MAX_TRACE_BYTES: u64 = 1 << 30;

/// Opens a regular file. A pipe could block the switch, and some devices act on being opened.
fn open_regular(options: &mut OpenOptions, path: &str) -> io::Result<File> {
    let check = |found: Metadata| {
        if found.is_file() { Ok(()) } else { Err(io::Error::other("not a regular file")) }
    };
    check(fs::metadata(path)?)?;
    let file = options.custom_flags(libc::O_NONBLOCK).open(path)?;
    check(file.metadata()?).map(|()| file)
}

/// Whether an empty file is meant for a capture, unlike a lock file or one of the kernel's.
fn is_named_as_capture(path: &str) -> bool {
    let real = fs::canonicalize(path).unwrap_or_default();
    real.extension().is_some_and(|ending| ending == "pcap" || ending == "cap")
}

/// The frames of a capture, back to back.
#[derive(Default)]
pub struct Trace {
    pub bytes: Vec<u8>,
    pub frames: Vec<Range<u32>>,
}

impl Trace {
    pub fn load(path: &str) -> Result<Self, Error> {
        Self::read(path).map_err(|cause| {
            Error::from(cause)
                .during(format_args!("cannot replay {path}"))
                .remedy("set options:rx_pcap to an Ethernet capture in pcap format")
        })
    }

    fn read(path: &str) -> io::Result<Self> {
        let file = open_regular(File::options().read(true), path)?;
        if file.metadata()?.len() > MAX_TRACE_BYTES {
            return Err(io::Error::other("the file is larger than 1 GiB"));
        }
        let mut contents = Vec::new();
        file.take(MAX_TRACE_BYTES).read_to_end(&mut contents)?;
        let (mut rest, parser) =
            PcapParser::new(&contents).map_err(|_| io::Error::other("no pcap header"))?;
        if parser.header().datalink != DataLink::ETHERNET {
            return Err(io::Error::other("the link type is not Ethernet"));
        }
        let mut trace = Self::default();
        while !rest.is_empty() {
            let number = trace.frames.len() + 1;
            let bad = |fault| io::Error::other(format!("frame {number} is {fault}"));
            let (after, record) = parser.next_raw_packet(rest).map_err(|_| bad("cut short"))?;
            if record.data.len() > MAX_FRAME {
                return Err(bad("too long"));
            }
            let start = trace.bytes.len().narrow::<u32>();
            trace.bytes.extend_from_slice(&record.data);
            trace.frames.push(start..trace.bytes.len().narrow::<u32>());
            rest = after;
        }
        Ok(trace)
    }
}

/// Whether records that suit `ours` also suit the header of `file`.
fn starts_like(file: &mut File, ours: PcapHeader) -> bool {
    let format = |header: PcapHeader| (header.endianness, header.ts_resolution, header.datalink);
    let mut start = [0; 24];
    file.read_exact(&mut start).is_ok()
        && PcapHeader::from_slice(&start).is_ok_and(|(_, theirs)| format(theirs) == format(ours))
}

/// Appends frames to a capture.
pub struct Recorder {
    path: String,
    file: File,
    pending: Vec<u8>,
}

impl Recorder {
    pub fn open(path: &str) -> Result<Self, Error> {
        let open = || {
            let mut options = File::options();
            options.read(true).append(true).mode(0o640);
            // This creates nothing at the far end of a link.
            let (mut file, may_start) = match options.clone().create_new(true).open(path) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    (open_regular(&mut options, path)?, is_named_as_capture(path))
                }
                created => (created?, true),
            };
            let endianness = pcap_file::Endianness::native();
            let header = PcapHeader {
                snaplen: MAX_FRAME.narrow::<u32>(),
                endianness,
                ..PcapHeader::default()
            };
            if may_start && file.metadata()?.len() == 0 {
                header.write_to(&mut file).map_err(io::Error::other)?;
            } else if !starts_like(&mut file, header) {
                return Err(io::Error::other("the file is not a capture in the switch's format"));
            }
            io::Result::Ok(Self { path: path.to_owned(), file, pending: Vec::new() })
        };
        open().map_err(|cause| {
            Error::from(cause)
                .during(format_args!("cannot record to {path}"))
                .remedy("name a new file in a folder that the switch may write to")
        })
    }

    /// Starts the capture again if its file has been deleted, moved away or emptied. If that
    /// fails, the recording goes on where it was.
    pub fn renew(&mut self) {
        let identity = |file: Metadata| (file.dev(), file.ino());
        let named = fs::metadata(&self.path).ok().filter(|file| file.len() > 0);
        if named.map(identity) != self.file.metadata().ok().map(identity)
            && let Ok(renewed) = Self::open(&self.path)
        {
            *self = renewed;
        }
    }

    /// Writes the frames with one system call, so that ports can share a file.
    pub fn record<'a>(&mut self, frames: impl IntoIterator<Item = &'a [u8]>) -> io::Result<()> {
        frames.into_iter().for_each(|frame| self.stage(frame));
        let written = self.file.write_all(&self.pending);
        self.pending.clear();
        written
    }

    fn stage(&mut self, frame: &[u8]) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let len = frame.len().narrow::<u32>();
        for word in [now.as_secs().low::<u32>(), now.subsec_micros(), len, len] {
            self.pending.extend_from_slice(&word.to_ne_bytes());
        }
        self.pending.extend_from_slice(frame);
    }

    /// Records a batch as it would appear on a wire.
    pub fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut sent = Sent::default();
        for packet in batch.drain() {
            let finished = packet.finish(|frame| {
                sent.count(frame.len());
                self.stage(frame.data());
            });
            finished.unwrap_or_else(|reason| sent.drops.add(reason, 1));
        }
        if self.record([]).is_err() {
            sent.drops.add(DropReason::DeviceError, sent.packets.narrow::<u32>());
            (sent.packets, sent.bytes) = (0, 0);
        }
        sent
    }
}
