//! Names and skips what a Redis module has written.

use std::io::Read;

use super::Input;
use crate::Error;

const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

/// Gives the name of the module's type, such as `ReJSON-RL`.
pub fn skip(input: &mut Input<impl Read>) -> Result<String, Error> {
    // Nine letters of six bits each, and then ten bits of version.
    let id = input.number()?;
    let name = (1..=9).map(|place| char::from(LETTERS[(id >> (64 - 6 * place) & 63) as usize])).collect();
    loop {
        match input.number()? {
            0 => return Ok(name),
            1 | 2 => input.skip_numbers(1)?,
            3 => input.array::<4>().map(drop)?,
            4 => input.array::<8>().map(drop)?,
            5 => input.skip_string()?,
            _ => return Err(Error::Damaged("a module's data has an item of no known kind")),
        }
    }
}
