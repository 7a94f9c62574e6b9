//! From forms to the plainest of Redis's encodings, which every later server reads.

mod file;
mod listpack;
mod output;
mod stream;
mod value;

pub use self::file::Writer;
pub use self::listpack::Servers;
pub use self::value::Encoder;
