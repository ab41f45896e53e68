//! A plain vhost-user front end and virtio driver. It reaches its memory through the file, one
//! field at a time, and shares no code with the switch.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{IoSlice, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

pub const CSUM: u64 = 1 << 0;
pub const GUEST_UFO: u64 = 1 << 10;
pub const MERGEABLE: u64 = 1 << 15;
pub const CONTROL_QUEUE: u64 = 1 << 17;
pub const LOG_ALL: u64 = 1 << 26;
pub const EVENT_INDEX: u64 = 1 << 29;
pub const PACKED: u64 = 1 << 34;
/// Indirect descriptors and version 1.
const ALWAYS: u64 = 1 << 28 | 1 << 32;
pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;
pub const TO_GUEST: usize = 0;
pub const FROM_GUEST: usize = 1;
pub const SIZE: u16 = 64;
/// Guest addresses are offsets in the file. It is shared as two regions, which meet at this one.
pub const SEAM: u64 = 2 << 20;
pub const BUFFERS: u64 = 1 << 20;
const USER: u64 = 0x7000_0000_0000;

/// An address, a length, flags, and the next entry of a split ring.
pub type Descriptor = (u64, u32, u16, u16);

#[derive(Default)]
struct Ring {
    /// How many entries of a packed ring, or buffers of a split one, have gone each way.
    offered: u32,
    used: u32,
    next_descriptor: u16,
    /// The number and the descriptor count of each buffer that the device has.
    pending: VecDeque<(u16, u32)>,
}

pub struct FrontEnd {
    socket: UnixStream,
    pub memory: File,
    pub features: u64,
    rings: BTreeMap<usize, Ring>,
    pub kick: EventFd,
    pub call: EventFd,
}

/// The descriptors of a ring, the driver's part and the device's.
pub fn parts(ring: usize) -> [u64; 3] {
    [0, 0x1000, 0x2000].map(|offset| 0x4000 * ring as u64 + offset)
}

/// The front end's own address for a region.
fn user(guest: u64) -> u64 {
    USER + 2 * guest
}

fn words(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

impl FrontEnd {
    pub fn new(path: &Path, features: u64) -> Self {
        Self::on(UnixStream::connect(path).unwrap(), features)
    }

    pub fn on(socket: UnixStream, features: u64) -> Self {
        let memory = tempfile::tempfile().unwrap();
        memory.set_len(2 * SEAM).unwrap();
        let [kick, call] = [(); 2].map(|()| EventFd::from_flags(EfdFlags::EFD_NONBLOCK).unwrap());
        Self { socket, memory, features: features | ALWAYS, rings: BTreeMap::new(), kick, call }
    }

    /// Carries on with a new connection, knowing as little as QEMU does after a back end's crash.
    pub fn reconnect(&mut self, path: &Path) {
        self.socket = UnixStream::connect(path).unwrap();
        self.start(self.rings.len());
    }

    pub fn send(&self, request: u32, payload: &[u8], files: &[RawFd]) {
        let header = [request, 1, payload.len() as u32].map(u32::to_le_bytes).concat();
        let (parts, rights) =
            ([IoSlice::new(&header), IoSlice::new(payload)], [ControlMessage::ScmRights(files)]);
        sendmsg::<()>(self.socket.as_raw_fd(), &parts, &rights, MsgFlags::MSG_NOSIGNAL, None)
            .unwrap();
    }

    /// `None` if the switch has hung up.
    pub fn reply(&self) -> Option<u64> {
        let mut reply = [0; 20];
        (&self.socket).read_exact(&mut reply).ok()?;
        Some(u64::from_le_bytes(*reply.last_chunk()?))
    }

    /// Waits until the switch has handled every request so far.
    pub fn sync(&self) {
        self.send(1, &[], &[]);
        self.reply().unwrap();
    }

    pub fn set_features(&self) {
        self.send(2, &words(&[self.features]), &[]);
    }

    pub fn share_memory(&self) {
        let table = words(&[2, 0, SEAM, user(0), 0, SEAM, SEAM, user(SEAM), SEAM]);
        self.send(5, &table, &[self.memory.as_raw_fd(); 2]);
    }

    /// Adds the `len` bytes of `file` from `offset` on as a region at guest address `guest`.
    pub fn add_region(&self, guest: u64, len: u64, file: &File, offset: u64) {
        self.send(37, &words(&[0, guest, len, user(guest), offset]), &[file.as_raw_fd()]);
    }

    pub fn remove_region(&self, guest: u64, len: u64) {
        self.send(38, &words(&[0, guest, len, user(guest), 0]), &[]);
    }

    pub fn start_ring(&mut self, ring: usize, size: u64, [descriptors, driver, device]: [u64; 3]) {
        let number = ring as u64;
        self.rings.entry(ring).or_default();
        self.send(8, &words(&[number | size << 32]), &[]);
        self.send(10, &words(&[number | u64::from(self.is_packed()) << 47]), &[]);
        self.send(9, &words(&[number, USER + descriptors, USER + device, USER + driver, 0]), &[]);
        self.send(13, &words(&[number]), &[self.call.as_raw_fd()]);
        self.send(12, &words(&[number]), &[self.kick.as_raw_fd()]);
    }

    pub fn start(&mut self, rings: usize) {
        self.set_features();
        self.share_memory();
        (0..rings).for_each(|ring| self.start_ring(ring, SIZE.into(), parts(ring)));
        self.sync();
    }

    /// Does what a guest's reset of its device does, and returns the rings' bases.
    pub fn reset(&mut self) -> Vec<u32> {
        let stop = |ring: usize| {
            self.send(11, &words(&[ring as u64]), &[]);
            (self.reply().unwrap() >> 32) as u32
        };
        let bases = self.rings.keys().copied().map(stop).collect();
        self.rings.clear();
        self.memory.set_len(0).and_then(|()| self.memory.set_len(2 * SEAM)).unwrap();
        bases
    }

    pub fn start_logging(&mut self, len: u64) -> File {
        let log = tempfile::tempfile().unwrap();
        log.set_len(len).unwrap();
        self.send(6, &words(&[len, 0]), &[log.as_raw_fd()]);
        self.features |= LOG_ALL;
        self.set_features();
        self.sync();
        log
    }

    pub fn is_packed(&self) -> bool {
        self.features & PACKED != 0
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        self.memory.write_all_at(bytes, address).unwrap();
    }

    pub fn read(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.memory.read_exact_at(&mut bytes, address).unwrap();
        bytes
    }

    pub fn read16(&self, address: u64) -> u16 {
        u16::from_le_bytes(self.read(address, 2).try_into().unwrap())
    }

    pub fn put(&self, at: u64, (address, len, flags, next): Descriptor) {
        let tail = if self.is_packed() { [next, flags] } else { [flags, next] }
            .map(u16::to_le_bytes)
            .concat();
        self.write(at, &[&address.to_le_bytes()[..], &len.to_le_bytes(), &tail].concat());
    }

    /// Offers a buffer of these pieces, through a table at `indirect` if that is given.
    pub fn offer(&mut self, ring: usize, pieces: &[(u64, u32)], indirect: Option<u64>) {
        let direction = if ring % 2 == TO_GUEST { WRITE } else { 0 };
        let flags = |index| direction | if index + 1 < pieces.len() { NEXT } else { 0 };
        let chain =
            pieces.iter().enumerate().map(|(index, &(address, len))| (address, len, flags(index)));
        let Some(table) = indirect else { return self.offer_raw(ring, &Vec::from_iter(chain)) };
        for (index, (address, len, flags)) in (0..).zip(chain) {
            self.put(table + 16 * u64::from(index), (address, len, flags, index + 1));
        }
        self.offer_raw(ring, &[(table, 16 * pieces.len() as u32, INDIRECT)]);
    }

    /// Offers descriptors of an address, a length and flags.
    pub fn offer_raw(&mut self, number: usize, chain: &[(u64, u32, u16)]) {
        let (mut ring, [table, driver, _]) = (self.rings.remove(&number).unwrap(), parts(number));
        let (head, mut descriptors) = (ring.next_descriptor, Vec::new());
        for &(address, len, flags) in chain {
            let at = table + 16 * u64::from(ring.next_descriptor);
            ring.next_descriptor = (ring.next_descriptor + 1) % SIZE;
            if self.is_packed() {
                let available =
                    if ring.offered / u32::from(SIZE) % 2 == 0 { 1 << 7 } else { 1 << 15 };
                descriptors.push((at, (address, len, flags | available, head)));
                ring.offered += 1;
            } else {
                descriptors.push((at, (address, len, flags, ring.next_descriptor)));
            }
        }
        // A packed ring's first descriptor offers the whole chain.
        descriptors.into_iter().rev().for_each(|(at, descriptor)| self.put(at, descriptor));
        if !self.is_packed() {
            self.write(driver + 4 + 2 * u64::from(ring.offered as u16 % SIZE), &head.to_le_bytes());
            ring.offered += 1;
            // As one word: the kernel may copy less byte by byte, and the switch would see half an index.
            let mut word = self.read(driver, 8);
            word[2..4].copy_from_slice(&(ring.offered as u16).to_le_bytes());
            self.write(driver, &word);
        }
        ring.pending.push_back((head, chain.len() as u32));
        self.rings.insert(number, ring);
    }

    /// How many bytes were written to the oldest buffer, if it has come back.
    pub fn collect(&mut self, number: usize) -> Option<u32> {
        let ([table, _, device], ring) = (parts(number), &self.rings[&number]);
        let (slot, &(head, count)) = (u64::from(ring.used as u16 % SIZE), ring.pending.front()?);
        let (id_at, len_at, step) = if self.is_packed() {
            let used = if ring.used / u32::from(SIZE) % 2 == 0 { 0x8080 } else { 0 };
            let at = table + 16 * slot;
            (self.read16(at + 14) & 0x8080 == used).then_some((at + 12, at + 8, count))?
        } else {
            let at = device + 4 + 8 * slot;
            (self.read16(device + 2) != ring.used as u16).then_some((at, at + 4, 1))?
        };
        assert_eq!(self.read16(id_at), head);
        let ring = self.rings.get_mut(&number)?;
        ring.pending.pop_front();
        ring.used += step;
        Some(u32::from_le_bytes(self.read(len_at, 4).try_into().unwrap()))
    }

    /// Asks for an interrupt only when the buffer `ahead` after the oldest comes back.
    pub fn want_interrupt(&self, number: usize, ahead: u32) {
        let (position, driver) = (self.rings[&number].used + ahead, parts(number)[1]);
        if self.is_packed() {
            let event =
                (position as u16 % SIZE) | u16::from(position / u32::from(SIZE) % 2 == 0) << 15;
            self.write(driver, &[event, 2].map(u16::to_le_bytes).concat());
        } else {
            self.write(driver + 4 + 2 * u64::from(SIZE), &(position as u16).to_le_bytes());
        }
    }

    /// Whether the device wants to hear of the next buffer.
    pub fn must_kick(&self, number: usize) -> bool {
        let device = parts(number)[2];
        match (self.is_packed(), self.features & EVENT_INDEX != 0) {
            (true, _) => self.read16(device + 2) == 0,
            (false, true) => {
                self.read16(device + 4 + 8 * u64::from(SIZE)) == self.rings[&number].offered as u16
            }
            (false, false) => self.read16(device) == 0,
        }
    }
}
