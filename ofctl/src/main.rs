//! Reads and changes a switch's OpenFlow tables.

fn main() {}
