//! The steps of a translation that lead to no further actions.
//!
//! Each is a function of just what it needs: the [context](super::context::Context), and the packet or
//! only its fields.

pub mod addresses;
pub mod bonds;
pub mod bridging;
pub mod buckets;
pub mod ct;
pub mod egress;
pub mod hash;
pub mod ingress;
pub mod learn;
pub mod mirror;
pub mod multicast;
pub mod packet_in;
pub mod registers;
pub mod rivals;
pub mod sample;
pub mod search;
pub mod tunnel;
