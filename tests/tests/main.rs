//! Tests of the real programs and real devices. They share one binary, since linking is slow.

mod controller;
mod daemon;
mod devices;
mod hosts;
mod mininet;
mod ofctl;
