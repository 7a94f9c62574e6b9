//! What users see of real nodes: HTTP, gRPC, the client and the command line. One program, to link once.

mod backup;
mod bad_input;
mod bench;
mod caches;
mod client;
mod collections;
mod commands;
mod continuous;
mod dev;
mod expiry;
mod failures;
mod grpc;
mod http;
mod import_export;
mod leases;
mod metrics;
mod moving;
mod protocols;
mod ranges;
mod redis;
mod released;
mod rig;
mod room;
mod security;
mod traces;
mod watches;
