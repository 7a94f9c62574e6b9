//! The bounds of the Redis front end.

use std::time::Duration;

/// The longest inline command, and the longest line that gives a length.
pub const LINE_BYTES: usize = 64 << 10;
/// The most in one command, in the replies of one transaction, and in replies not yet sent.
pub const MESSAGE_BYTES: usize = gmu_proto::MAX_REQUEST_BYTES;
/// The most in the commands of one MULTI.
pub const MULTI_BYTES: usize = 24 << 20;
/// What each argument and each part of a reply counts for, besides its own bytes.
pub const ITEM_BYTES: usize = 48;
/// The most pipelined commands that share one transaction, except in a bulk load.
pub const BLOCK_COMMANDS: usize = 64;
/// A connection is in a *bulk load* while at least so many commands share each transaction, each takes less than
/// this on average, and their replies are smaller than they are.
pub const BULK_LOAD_COMMANDS: usize = 16;
pub const BULK_COMMAND_TIME: Duration = Duration::from_micros(500);
/// Commands of about this size in all then share one: a thousand SETs of 100 bytes.
pub const BULK_BLOCK_BYTES: usize = 256 << 10;
/// The most prefixes that one connection tracks, and the most that they have together.
pub const PREFIXES: usize = 256;
pub const PREFIX_BYTES: usize = 16 << 10;
/// Clients commonly send a command again after five seconds, so its answer must come before that.
pub const ANSWER_WITHIN: Duration = Duration::from_millis(4800);

/// The longest script. Nothing can stop the compiler, whose time can grow with the square of this.
pub const SCRIPT_SOURCE_BYTES: usize = 128 << 10;
/// The memory of one script.
pub const SCRIPT_BYTES: usize = 32 << 20;
/// How long one script may run, besides waiting for other nodes.
pub const SCRIPT_TIME: Duration = Duration::from_secs(2);
/// How deep a script's result may nest.
pub const SCRIPT_DEPTH: usize = 100;
/// How deep JSON and MessagePack may nest, whatever a script sets. Rust can hold 8,000 Lua values: two for a level.
pub const SCRIPT_DATA_DEPTH: usize = 2500;
/// A script first runs on its client's thread, which serves others too. If it takes longer than this, it starts again
/// on a thread of its own.
pub const BRIEF_SCRIPT_TIME: Duration = Duration::from_millis(5);

/// The most libraries of one scope, and the most code that they have together. A library is as long as a script.
pub const LIBRARIES: usize = 256;
pub const LIBRARIES_BYTES: usize = 4 << 20;
/// The most functions of one library. Rust holds a Lua value for each.
pub const LIBRARY_FUNCTIONS: usize = 1000;
/// The longest name of a library or a function.
pub const FUNCTION_NAME_BYTES: usize = 128;
