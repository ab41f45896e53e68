//! Files that are mapped so that neither shrinking them nor a full disk can crash the switch.
//!
//! Touching a page past a file's end raises SIGBUS, and so does a hole for which there is no room.
//! The handler here puts zeroed private memory in the mapping's place and marks it, so the access
//! carries on and its result can be thrown away.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, compiler_fence};
use std::sync::{Arc, OnceLock, Weak};

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use parking_lot::Mutex;

const MAX_MAPPINGS: usize = 1 << 15;
const ACCESS: i32 = libc::PROT_READ | libc::PROT_WRITE;

/// What the signal handler knows of a mapping. It is in use while `len` is not zero.
struct Entry {
    len: AtomicUsize,
    start: AtomicUsize,
    has_shrunk: AtomicBool,
}

static ENTRIES: [Entry; MAX_MAPPINGS] = [const {
    Entry {
        len: AtomicUsize::new(0),
        start: AtomicUsize::new(0),
        has_shrunk: AtomicBool::new(false),
    }
}; MAX_MAPPINGS];
static SHRINKS: AtomicU64 = AtomicU64::new(0);
static EARLIER_HANDLER: OnceLock<nix::Result<SigAction>> = OnceLock::new();

impl Entry {
    /// The start and length, if they cover `address`.
    fn covering(&self, address: usize) -> Option<(usize, usize)> {
        let (start, len) = (self.start.load(Acquire), self.len.load(Acquire));
        // The entry may have passed to another mapping between the two loads.
        let is_one = start != 0 && start == self.start.load(Acquire);
        (is_one && address.wrapping_sub(start) < len).then_some((start, len))
    }
}

extern "C" fn on_bus_error(_: i32, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes the details of the fault.
    let address = unsafe { (*info).si_addr() };
    if let Some((entry, (start, len))) =
        ENTRIES.iter().find_map(|it| Some((it, it.covering(address.addr())?)))
    {
        entry.has_shrunk.store(true, SeqCst);
        SHRINKS.fetch_add(1, SeqCst);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED;
        // SAFETY: this thread is using the mapping, so it is alive, and its contents may be anything.
        if unsafe { libc::mmap(address.with_addr(start), len, ACCESS, flags, -1, 0) }
            != libc::MAP_FAILED
        {
            return;
        }
    }
    // The access is repeated, and meets the handler that it would have had.
    let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
    // SAFETY: the action is the default, or was in force before.
    unsafe {
        sigaction(Signal::SIGBUS, &EARLIER_HANDLER.get().and_then(|it| it.ok()).unwrap_or(default))
            .ok()
    };
}

fn install_handler() -> io::Result<()> {
    let action =
        SigAction::new(SigHandler::SigAction(on_bus_error), SaFlags::SA_ONSTACK, SigSet::empty());
    // SAFETY: the handler takes no lock, and makes only plain system calls.
    (*EARLIER_HANDLER.get_or_init(|| unsafe { sigaction(Signal::SIGBUS, &action) }))?;
    Ok(())
}

fn page_size() -> io::Result<u64> {
    let size = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE)?;
    size.and_then(|size| size.try_into().ok()).ok_or(io::ErrorKind::Unsupported.into())
}

/// `len` bytes that can always be read and written, and that another process changes at will.
pub struct Mapping {
    data: NonNull<u8>,
    len: usize,
    /// The whole pages around the data.
    pages: MmapRaw,
    entry: &'static Entry,
}

// SAFETY: the memory is shared anyway, and is reached only through raw copies and atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Ports of one guest get the same mapping. A buffer that the guest forwards from one to
    /// another then has one address, and takes one entry of the TLB.
    pub fn shared(file: &File, offset: u64, len: u64) -> io::Result<Arc<Self>> {
        static MAPPINGS: Mutex<BTreeMap<[u64; 4], Weak<Mapping>>> = Mutex::new(BTreeMap::new());
        // Mapping it anyway proves that this descriptor gives the access.
        let (own, facts) = (Arc::new(Self::new(file, offset, len)?), file.metadata()?);
        if !facts.is_file() {
            return Ok(own);
        }
        let mut mappings = MAPPINGS.lock();
        mappings.retain(|_, mapping| mapping.strong_count() > 0);
        let known = mappings.entry([facts.dev(), facts.ino(), offset, len]).or_default();
        let mapping = known.upgrade().filter(|mapping| !mapping.has_shrunk()).unwrap_or(own);
        *known = Arc::downgrade(&mapping);
        Ok(mapping)
    }

    pub fn new(file: &File, offset: u64, len: u64) -> io::Result<Self> {
        let facts = file.metadata()?;
        let end = offset.checked_add(len).filter(|_| len > 0).ok_or(io::ErrorKind::InvalidInput)?;
        if facts.is_file() && end > facts.len() {
            return Err(io::Error::other(format!("its file has {} bytes, not {end}", facts.len())));
        }
        Self::map(file, offset..end)
    }

    /// For a file with holes, which may grow into the mapping later. Nothing is read ahead.
    pub fn sparse(file: &File, offset: u64, len: u64) -> io::Result<Self> {
        let end = offset.checked_add(len).ok_or(io::ErrorKind::InvalidInput)?;
        Self::map(file, offset..end).inspect(|mapping| _ = mapping.pages.advise(Advice::Random))
    }

    fn map(file: &File, Range { start: offset, end }: Range<u64>) -> io::Result<Self> {
        // A file of huge pages gives their size as that of its blocks.
        let page = file.metadata()?.blksize().max(page_size()?);
        let first = offset - offset % page;
        let size = |bytes: u64| usize::try_from(bytes).map_err(|_| io::ErrorKind::InvalidInput);
        let whole =
            size(end.checked_next_multiple_of(page).ok_or(io::ErrorKind::InvalidInput)? - first)?;
        let (skipped, len) = (size(offset - first)?, size(end - offset)?);
        install_handler()?;
        let pages = MmapOptions::new().offset(first).len(whole).map_raw(file)?;
        // This keeps the guest out of core dumps.
        pages.advise(Advice::DontDump).ok();
        let data = NonNull::new(pages.as_mut_ptr().wrapping_add(skipped))
            .ok_or(io::ErrorKind::InvalidData)?;
        let entry = ENTRIES
            .iter()
            .find(|entry| entry.len.compare_exchange(0, whole, SeqCst, Relaxed).is_ok());
        let entry = entry.ok_or_else(|| io::Error::other("too many regions are mapped"))?;
        entry.has_shrunk.store(false, Relaxed);
        entry.start.store(pages.as_ptr().addr(), Release);
        Ok(Self { data, len, pages, entry })
    }

    #[inline]
    pub fn data(&self) -> NonNull<u8> {
        self.data
    }

    #[inline]
    #[expect(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether any access so far has found the file too short, or no room for it.
    #[inline]
    pub fn has_shrunk(&self) -> bool {
        compiler_fence(SeqCst);
        self.entry.has_shrunk.load(Acquire)
    }

    /// A number that grows whenever [`Self::has_shrunk`] turns true for any mapping.
    #[inline]
    pub fn shrinks() -> u64 {
        compiler_fence(SeqCst);
        SHRINKS.load(Acquire)
    }
}

/// The mapping as words. There are none unless it starts at a multiple of their size.
impl AsRef<[AtomicU64]> for Mapping {
    #[inline]
    fn as_ref(&self) -> &[AtomicU64] {
        let words = self.data.cast::<AtomicU64>();
        if !words.is_aligned() {
            return &[];
        }
        // SAFETY: the bytes can be read and written while `self` lives, any value is valid, and
        // atomics allow for their changing.
        unsafe { std::slice::from_raw_parts(words.as_ptr(), self.len / size_of::<AtomicU64>()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.entry.start.store(0, Release);
        self.entry.len.store(0, Release);
    }
}
