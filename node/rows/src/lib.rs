//! The file side of `gmu import` and `gmu export`: reads CSV, TSV and JSON Lines files as people save
//! them, and writes export lines. It knows nothing of the store or the network.
//!
//! An import reads its file twice. [`check`] validates all of it, so that a refusal writes nothing, and
//! [`Plan::rows`] then streams the rows.
//!
//! ```
//! # let file = tempfile::NamedTempFile::new()?;
//! # let path = file.path();
//! std::fs::write(path, "id;city\r\n007;Lisboa\r\n")?;
//!
//! let plan = gmu_rows::check(path, &gmu_rows::Options::default(), |_| {})?;
//! for row in plan.rows()? {
//!     let row = row?;
//!     assert_eq!(row.key, b"007");
//!     assert_eq!(row.value, br#"{"id":"007","city":"Lisboa"}"#);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod code_page;
mod composite;
mod error;
mod excerpt;
mod export;
mod header;
mod json_lines;
mod keys;
mod layout;
mod lines;
mod note;
mod options;
mod plan;
mod reader;
mod records;
mod signature;
mod table;

pub use error::Error;
pub use excerpt::Occurrences;
pub use excerpt::{counted, quote_all};
pub use export::{SECOND_FORMAT_LINE, write_export_line};
pub use gmu_proto::v1::Type as Kind;
pub use keys::Repeat;
pub use note::Note;
pub use options::{Delimiter, Encoding, Format, InvalidOption, Limits, OnRepeat, Options, Quote, Value};
pub use plan::{Plan, Progress, Rows, check};
pub use reader::{Attributes, Row};
