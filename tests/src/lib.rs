//! Runs the real programs on real devices.
