//! The daemon's memory allocator, which is jemalloc.
//!
//! glibc's gives memory back only through `malloc_trim`, which holds an arena's lock while it visits
//! every free block. After a million rules were replaced, that stopped the control thread for longer
//! than BFD waits. jemalloc gives it back from a thread of its own, and holds no lock meanwhile.

use tikv_jemallocator::Jemalloc;

#[global_allocator]
static ALLOCATOR: Jemalloc = Jemalloc;

/// Free pages go back to the system within about a second, and a block of 1 MiB or more at once.
// SAFETY: jemalloc declares this symbol as a pointer to a C string, which it only reads.
#[expect(unsafe_code)]
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS: &u8 = &c"dirty_decay_ms:1000,oversize_threshold:1048576,max_background_threads:1"
    .to_bytes_with_nul()[0];

/// Starts the thread that gives free pages back. The process cannot fork afterwards.
pub fn start_purging() -> Result<(), tikv_jemalloc_ctl::Error> {
    tikv_jemalloc_ctl::background_thread::write(true)
}

#[cfg(test)]
mod tests {
    use tikv_jemalloc_ctl::max_background_threads;

    #[test]
    fn jemalloc_has_read_the_options() {
        super::start_purging().unwrap();
        assert_eq!(max_background_threads::read().unwrap(), 1);
    }
}
