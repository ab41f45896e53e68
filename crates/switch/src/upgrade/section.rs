//! The names and encodings of a bridge's sections of the saved state.

use std::io;

use serde::{Deserialize, Serialize};
use takeover::SavedState;

pub(super) fn section(part: &str, bridge: &str) -> String {
    format!("{part}/{bridge}")
}

/// Lists that can be long are in postcard's encoding, and absent if empty.
pub(super) fn put_list(
    state: &mut SavedState,
    name: String,
    list: &[impl Serialize],
) -> io::Result<()> {
    if !list.is_empty() {
        state.put_bytes(name, postcard::to_stdvec(list).map_err(io::Error::other)?);
    }
    Ok(())
}

pub(super) fn decode_list<'a, T: Deserialize<'a>>(
    bytes: &'a Option<Vec<u8>>,
) -> io::Result<Vec<T>> {
    bytes.as_ref().map_or(Ok(Vec::new()), |it| postcard::from_bytes(it).map_err(io::Error::other))
}
