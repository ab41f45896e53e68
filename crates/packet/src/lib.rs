//! Packet buffers, batches, checksums and segmentation.
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

#[allow(unsafe_code)]
mod batch;
#[allow(unsafe_code)]
mod buffer;
pub mod checksum;
mod checksum_offload;
mod claim;
mod compose;
mod describe;
mod drops;
mod extract;
mod fragment;
pub mod layers;
pub mod layout;
#[allow(unsafe_code)]
pub mod numa;
mod offload;
mod offsets;
#[allow(unsafe_code)]
mod pool;
#[allow(unsafe_code)]
mod region;
pub mod rewrite;
mod segment;
mod shims;

pub use batch::Batch;
pub use buffer::{MAX_FRAME, Packet, prefetch, prefetch_address};
pub use claim::{Claim, PoolReport, pools};
pub use compose::{compose, compose_for_wire, compose_with};
pub use describe::{describe, framed};
pub use drops::{DropReason, Drops};
pub use extract::extract;
pub use fragment::Reassembled;
pub use offload::{Gso, GsoKind, Offload};
pub use offsets::Layout;
pub use pool::{BATCH, Buffers, FRAME_SIZE, HOMES, return_spare_buffers};
pub use region::Region;
