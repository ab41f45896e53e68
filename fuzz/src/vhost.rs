//! A front end and a guest that do anything at all, on a real vhost-user port.

use std::fs::File;
use std::io::{self, IoSlice, Read};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use netdev::{Netdev, PortType, inherited};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use packet::{Batch, Packet};
use tempfile::TempDir;

use crate::{Input, frames, join, pieces};

const MEMORY: u64 = 1 << 16;
const GET_FEATURES: u8 = 1;
const REQUEST: u8 = 0;
const WRITE: u8 = 1;
const RECEIVE: u8 = 2;
const SEND: u8 = 3;
const SHRINK: u8 = 4;

struct Guest<'a> {
    port: &'a dyn Netdev,
    socket: UnixStream,
    memory: File,
    event: EventFd,
}

impl Guest<'_> {
    /// The first byte says what to do.
    fn step(&self, step: &[u8]) -> io::Result<()> {
        match *step {
            [REQUEST, request, flags, files, ref payload @ ..] if request != GET_FEATURES => {
                self.request(request, flags, files, payload)?;
                self.request(GET_FEATURES, 1, 0, &[])?;
                let mut reply = [0; 20];
                while reply[0] != GET_FEATURES {
                    (&self.socket).read_exact(&mut reply)?;
                }
            }
            [WRITE, low, high, ref bytes @ ..] => {
                self.memory.write_all_at(bytes, u16::from_le_bytes([low, high]).into())?;
            }
            [RECEIVE, queue] => {
                let mut batch = Batch::new();
                self.port.receiver(usize::from(queue & 1)).receive(&mut batch);
                batch.drain().for_each(|packet| _ = packet.finish(drop));
            }
            [SEND, count, ref frame @ ..] => {
                let mut batch =
                    Batch::from_iter((0..count % 8).flat_map(|_| Packet::from_slice(frame)));
                let (count, sent) = (batch.len() as u64, self.port.transmitter(0).send(&mut batch));
                let dropped: u64 = sent.drops.iter().map(|(_, count)| u64::from(count)).sum();
                assert_eq!(sent.packets + dropped, count);
            }
            [SHRINK, pages] => self.memory.set_len(u64::from(pages % 16) << 12)?,
            _ => {}
        }
        Ok(())
    }

    /// Two bits of `files` count the descriptors, and the next picks their kind.
    fn request(&self, request: u8, flags: u8, files: u8, payload: &[u8]) -> io::Result<()> {
        let header = [request.into(), flags.into(), payload.len() as u32].map(u32::to_le_bytes);
        let file = if files & 4 == 0 { self.memory.as_raw_fd() } else { self.event.as_raw_fd() };
        let parts = [IoSlice::new(header.as_flattened()), IoSlice::new(payload)];
        let rights = [ControlMessage::ScmRights(&[file; 3][..usize::from(files & 3)])];
        sendmsg::<()>(self.socket.as_raw_fd(), &parts, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }
}

fn play<'a>(mut steps: impl Iterator<Item = &'a [u8]>) {
    thread_local!(static PORT: (Arc<dyn Netdev>, TempDir) = {
        let folder = TempDir::new().unwrap();
        let options = [(inherited::SOCKET_FOLDER, folder.path().to_str().unwrap())];
        let kind = PortType::find("dpdkvhostuser").unwrap();
        (kind.open("vm", &options.into_iter().collect()).unwrap(), folder)
    });
    PORT.with(|(port, folder)| {
        let guest = Guest {
            port: &**port,
            socket: UnixStream::connect(folder.path().join("vm")).unwrap(),
            memory: tempfile::tempfile().unwrap(),
            event: EventFd::from_flags(EfdFlags::EFD_NONBLOCK).unwrap(),
        };
        guest.memory.set_len(MEMORY).unwrap();
        // The switch may hang up at any time.
        _ = steps.try_for_each(|step| guest.step(step));
        assert!(port.status().contains_key("mode"));
        _ = guest.socket.shutdown(Shutdown::Write);
        _ = io::copy(&mut &guest.socket, &mut io::sink());
    });
}

pub fn messages(input: &[u8]) {
    play(pieces(input));
}

/// The requests are sound, for the features in the first eight bytes.
pub fn rings(input: &[u8]) {
    let Some((&features, steps)) = input.split_first_chunk() else { return };
    let setup = setup(u64::from_le_bytes(features));
    play(
        setup
            .iter()
            .map(Vec::as_slice)
            .chain(pieces(steps).filter(|it| !it.starts_with(&[REQUEST]))),
    );
}

/// Each ring has eight entries. Its descriptors, and the driver's and the device's parts, are
/// 0x100 apart, and the rings 0x400.
fn setup(features: u64) -> Vec<Input> {
    let request = |request, files, words: &[u64]| {
        Input::from_iter(
            [REQUEST, request, 1, files]
                .into_iter()
                .chain(words.iter().flat_map(|it| it.to_le_bytes())),
        )
    };
    let half = MEMORY / 2;
    let mut steps = vec![
        request(2, 0, &[features]),
        request(16, 0, &[0b10111]),
        request(5, 2, &[2, 0, half, 0, 0, half, half, half, half]),
        request(6, 1, &[8, MEMORY - 4096]),
    ];
    for ring in 0..2 {
        let (at, wraps) = (ring * 0x400, features >> 34 & 1);
        steps.extend([
            request(8, 0, &[ring | 8 << 32]),
            request(10, 0, &[ring | wraps << 47]),
            request(9, 0, &[ring | 1 << 32, at, at + 0x200, at + 0x100, at + 0x200]),
            request(13, 5, &[ring]),
            request(12, 5, &[ring]),
            request(18, 0, &[ring | 1 << 32]),
        ]);
    }
    steps
}

/// Features, each with steps that carry a frame both ways.
fn traffic() -> [(u64, Input); 4] {
    let write = |at: u16, bytes: &[u8]| [&[WRITE][..], &at.to_le_bytes(), bytes].concat();
    let frame = frames::carrying("tcp,tcp_flags=16", &[7; 40]);
    let header = [1, 1, 54, 0, 10, 0, 34, 0, 16, 0, 0, 0];
    let everything = 0xffff | 0b1111 << 26 | 1 << 32;
    [0, everything, 1 << 32 | 1 << 34, everything | 1 << 34].map(|features| {
        let is_packed = features >> 34 & 1 != 0;
        let descriptor = |address: u64, len: u32, flags: u16| {
            let tail =
                if is_packed { [0, flags | 1 << 7] } else { [flags, 1] }.map(u16::to_le_bytes);
            [&address.to_le_bytes()[..], &len.to_le_bytes(), tail.as_flattened()].concat()
        };
        let steps = [
            write(0x1000, &[&header[..], &frame].concat()),
            write(0x400, &[descriptor(0x1000, 20, 1), descriptor(0x1014, 86, 0)].concat()),
            write(0, &[descriptor(0x800, 16, 4), descriptor(0x7ff0, 200, 2)].concat()),
            write(0x800, &descriptor(0x2000, 200, 2)),
            write(0x100, &[0, 0, 2, 0, 0, 0, 1, 0]),
            write(0x500, &[0, 0, 1, 0]),
            vec![RECEIVE, 0],
            [&[SEND, 2], &frame[..]].concat(),
        ];
        (features, join(steps))
    })
}

pub fn message_seeds() -> Vec<Input> {
    let stop = vec![REQUEST, 11, 9, 0, 1, 0, 0, 0, 0, 0, 0, 0];
    traffic().map(|(features, steps)| join([join(setup(features)), steps, stop.clone()])).into()
}

pub fn ring_seeds() -> Vec<Input> {
    traffic().map(|(features, steps)| [&features.to_le_bytes()[..], &steps].concat()).into()
}
