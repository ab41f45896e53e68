//! Reads and changes the configuration database.

fn main() {}
