//! Rule sets and traces for the benchmarks.
