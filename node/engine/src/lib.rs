//! The GMU protocol and its cache, as state machines.
