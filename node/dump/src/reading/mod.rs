//! From Redis's encodings to forms.

mod file;
mod input;
mod lzf;
mod modules;
mod packed;
mod parts;
mod stream;
mod value;

pub use self::file::{Entry, Reader};
pub(crate) use self::input::Input;
pub use self::parts::Part;
pub(crate) use self::parts::Parts;
pub(crate) use self::value::read_value;
