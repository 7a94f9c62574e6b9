//! Redis's two binary formats: the RDB file, and the *payload* that `DUMP` gives and `RESTORE` takes. Both hold values
//! in the same encodings, which this crate turns into [forms](gmu_proto::form) and back. It knows nothing of the store
//! or the network.
//!
//! **The rule:** input is never trusted. No length is allocated before its bytes have arrived, and every part that a
//! reader gives out has passed [`gmu_proto::form::check`].
//!
//! ```
//! use gmu_dump::{Encoder, payload};
//! use gmu_proto::v1::Type;
//!
//! let mut encoder = Encoder::new(Type::List);
//! encoder.add(b"1:a,1:b,")?;
//! let payload = payload::encode(encoder);
//!
//! let limits = payload::Limits { max_value_bytes: 100, max_form_bytes: 100 };
//! assert_eq!(payload::decode(&payload, limits)?, (Type::List, b"1:a,1:b,".to_vec()));
//! # Ok::<(), gmu_dump::Error>(())
//! ```

mod codes;
mod error;
mod note;
pub mod payload;
mod reading;
mod writing;

pub use self::codes::{HEADER_BYTES, Version};
pub use self::error::{Error, Unsupported};
pub use self::note::Note;
pub use self::reading::{Entry, Part, Reader};
pub use self::writing::{Encoder, Servers, Writer};
