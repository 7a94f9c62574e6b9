//! Tests that need what only `e2e/cluster` offers: signals, disks, links, a second image and an audit log.

mod crashes;
mod disks;
mod elasticity;
mod idleness;
mod point_in_time;
mod rollouts;
mod sharing;
