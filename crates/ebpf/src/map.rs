//! The kinds of map that the switch uses.

use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::{io, slice};

use memmap2::{MmapOptions, MmapRaw};
use zerocopy::{Immutable, IntoBytes};

use crate::syscall::{Command, address, bpf, create, number, object_name};

const HASH: u32 = 1;
const ARRAY: u32 = 2;
const ARRAY_OF_MAPS: u32 = 12;
const XSKMAP: u32 = 17;
const NO_PREALLOC: u32 = 1;
const MMAPABLE: u32 = 1 << 10;
const ANY: u64 = 0;
const NO_EXIST: u64 = 1;

#[derive(Default)]
#[repr(C)]
struct Shape {
    kind: u32,
    key_size: u32,
    value_size: u32,
    entries: u32,
    flags: u32,
    inner_map: u32,
    numa_node: u32,
    name: [u8; 16],
}

impl Shape {
    fn of<K, V>(kind: u32, name: &str, entries: u32) -> Self {
        let (key_size, value_size) = (size_of::<K>() as u32, size_of::<V>() as u32);
        Self { kind, key_size, value_size, entries, name: object_name(name), ..Self::default() }
    }

    fn create(&self) -> io::Result<OwnedFd> {
        // SAFETY: the attributes hold no address.
        unsafe { create(Command::MapCreate, self) }
    }
}

/// The kernel reads a key and a value of the map's sizes, which are those of `K` and `V` for a map
/// that was made here. Whatever their sizes, it writes to neither, and fails if it cannot read them.
fn change<K, V>(
    command: Command,
    map: impl AsFd,
    key: &K,
    value: Option<&V>,
    flags: u64,
) -> io::Result<()> {
    #[repr(C)]
    struct Element([u32; 2], [u64; 3]);
    let request = Element([number(map), 0], [address(key), value.map_or(0, address), flags]);
    // SAFETY: the attributes are the map, the addresses of a key and a value, and flags.
    unsafe { bpf(command, &request) }.map(drop)
}

/// Takes memory as it fills. The kernel reuses that of a deleted or replaced entry at once, even if
/// a program is still reading it; see [`GracePeriod`].
pub struct HashMap<K, V>(OwnedFd, PhantomData<fn(K, V)>);

impl<K: IntoBytes + Immutable, V: IntoBytes + Immutable> HashMap<K, V> {
    pub fn new(name: &str, entries: u32) -> io::Result<Self> {
        let shape = Shape { flags: NO_PREALLOC, ..Shape::of::<K, V>(HASH, name, entries) };
        Ok(Self(shape.create()?, PhantomData))
    }

    pub fn set(&self, key: &K, value: &V) -> io::Result<()> {
        change(Command::MapUpdateElem, self, key, Some(value), ANY)
    }

    /// Fails if the key is there.
    pub fn add(&self, key: &K, value: &V) -> io::Result<()> {
        change(Command::MapUpdateElem, self, key, Some(value), NO_EXIST)
    }

    pub fn remove(&self, key: &K) -> io::Result<()> {
        change::<K, V>(Command::MapDeleteElem, self, key, None, 0)
    }
}

impl<K, V> AsFd for HashMap<K, V> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// An array that is mapped into this process, so that using it takes no system call. Each entry has
/// `WORDS` words, which start as zeros.
pub struct SharedArray<const WORDS: usize> {
    map: OwnedFd,
    memory: MmapRaw,
    entries: usize,
}

impl<const WORDS: usize> SharedArray<WORDS> {
    pub fn new(name: &str, entries: u32) -> io::Result<Self> {
        let map = Shape { flags: MMAPABLE, ..Shape::of::<u32, [u64; WORDS]>(ARRAY, name, entries) }
            .create()?;
        let entries = entries as usize;
        let memory = MmapOptions::new().len(entries * size_of::<[u64; WORDS]>()).map_raw(&map)?;
        Ok(Self { map, memory, entries })
    }

    pub fn entries(&self) -> &[[AtomicU64; WORDS]] {
        // SAFETY: the mapping is aligned to a page, has this length and lives as long as `self`. Any
        // bits are a valid atomic, and programs may change those at any time.
        unsafe { slice::from_raw_parts(self.memory.as_ptr().cast(), self.entries) }
    }
}

impl<const WORDS: usize> AsFd for SharedArray<WORDS> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}

/// A device's AF_XDP sockets, by queue.
pub struct SocketMap(pub OwnedFd);

impl SocketMap {
    pub fn new(queues: u32) -> io::Result<Self> {
        Shape::of::<u32, i32>(XSKMAP, "turnout_sockets", queues).create().map(Self)
    }

    pub fn set(&self, queue: u32, socket: BorrowedFd) -> io::Result<()> {
        change(Command::MapUpdateElem, &self.0, &queue, Some(&socket.as_raw_fd()), ANY)
    }
}

/// Waits for running programs. Changing a map of maps does that, and needs no further privilege.
pub struct GracePeriod {
    outer: OwnedFd,
    inner: OwnedFd,
}

impl GracePeriod {
    pub fn new() -> io::Result<Self> {
        let inner = Shape::of::<u32, u32>(ARRAY, "turnout_grace", 1).create()?;
        let outer = Shape::of::<u32, u32>(ARRAY_OF_MAPS, "turnout_grace", 1);
        Ok(Self { outer: Shape { inner_map: number(&inner), ..outer }.create()?, inner })
    }

    /// Returns once every program that was running has ended, which takes some milliseconds.
    pub fn wait(&self) -> io::Result<()> {
        change(Command::MapUpdateElem, &self.outer, &0_u32, Some(&number(&self.inner)), ANY)
    }
}
