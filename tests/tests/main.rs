//! Tests of the real programs and real devices. They share one binary, since linking is slow.

mod appctl;
mod bonds;
mod conntrack;
mod controller;
mod daemon;
mod database;
mod datapath;
mod devices;
mod export;
mod guests;
mod hosts;
mod in_band;
mod limits;
mod links;
mod managers;
mod mininet;
mod mirrors;
mod ofctl;
mod ofctl_files;
mod ovn;
mod snooping;
mod tls;
mod trees;
mod tunnels;
mod vsctl;
