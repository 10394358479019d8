//! Deterministic simulation of onelane clusters.

fn main() {}
