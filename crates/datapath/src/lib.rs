//! Poll-mode threads and flow caches.
