//! Files go in as bytes; rows, notes and refusals are compared as the user would read them.

mod collections;
mod encodings;
mod harness;
mod json_lines;
mod keys;
mod passes;
mod round_trips;
mod tables;
mod untidy;
mod values;
