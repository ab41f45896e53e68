//! What the benchmarks share: workloads, a switch to run them on, and a rival to the classifier.
#![forbid(unsafe_code)]

pub mod neutron;
pub mod plot;
pub mod rig;
pub mod tuples;
pub mod workload;
