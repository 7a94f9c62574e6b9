//! Streams of commands in both spellings, sound and changed, in packets of any size.

use bytes::{Bytes, BytesMut};
use gmu_fuzz::{Rng, mutate, noise, pick, within_memory};

use super::Words;
use super::tests::parse;
use crate::limits::LINE_BYTES;
use crate::reply::{Reply, RespVersion};

const WORDS: &[&[u8]] = &[
    b"*",
    b"$",
    b"\r\n",
    b"\n",
    b"\r",
    b"-1",
    b"0",
    b"1",
    b"500000",
    b"8388608",
    b"9223372036854775807",
    b"*500000\r\n",
    b"$8388608\r\n",
    b"\"",
    b"'",
    b"\\",
    b"\\x",
    b" ",
    b"\x0b",
    b"\x0c",
];

fn command(rng: &mut Rng) -> Words {
    let word = |rng: &mut Rng| if rng.bool() { noise(12, rng) } else { mutate(b"word", WORDS, rng) };
    (0..rng.usize(1..5)).map(|_| word(rng).into()).collect()
}

fn as_array(words: &[Bytes]) -> Vec<u8> {
    let mut out = BytesMut::new();
    Reply::from_iter(words.to_vec()).encode(RespVersion::Resp2, &mut out);
    out.into()
}

fn as_line(words: &[Bytes], rng: &mut Rng) -> Vec<u8> {
    let mut line = Vec::new();
    for word in words {
        let escape = |byte: &u8| match byte {
            b'\'' => "\\'".to_owned(),
            b'\n' | b'\r' | b'\t' | b'"' | b'\\' | b' '..=b'~' => byte.escape_ascii().to_string(),
            _ => format!("\\x{byte:02X}"),
        };
        line.extend(if !word.is_empty() && word.iter().all(u8::is_ascii_alphanumeric) {
            word.to_vec()
        } else if rng.bool() && !word.iter().any(|byte| b"\n\\'".contains(byte)) {
            [b"'", &word[..], b"'"].concat()
        } else {
            format!("\"{}\"", String::from_iter(word.iter().map(escape))).into_bytes()
        });
        line.extend(pick(&[" ", "\t", "  "], rng).bytes());
    }
    line.extend(pick(&["\r\n", "\n", "\r\n\r\n", "\n*0\r\n", "\n*-1\r\n"], rng).bytes());
    line
}

#[test]
fn a_stream_gives_the_same_commands_however_it_arrives() {
    gmu_fuzz::run(2, |rng| {
        let commands = Vec::from_iter((0..rng.usize(1..4)).map(|_| command(rng)));
        let spell = |words: &Words| if rng.bool() { as_array(words) } else { as_line(words, rng) };
        let stream = Vec::from_iter(commands.iter().flat_map(spell));
        assert_eq!(parse(&stream, || rng.usize(1..40)), (commands, None));

        let (mut stream, mut largest_packet) = (mutate(&stream, WORDS, rng), 8);
        if rng.u16(..500) == 0 {
            // A line of about the greatest length.
            let place = rng.usize(..=stream.len());
            stream.splice(place..place, vec![b'1'; LINE_BYTES - rng.usize(..30)]);
            largest_packet = LINE_BYTES;
        }
        let whole = within_memory(4096 + 64 * stream.len(), || parse(&stream, || usize::MAX));
        assert_eq!(parse(&stream, || rng.usize(1..=largest_packet)), whole, "{}", stream.escape_ascii());
        let (commands, error) = whole;
        assert!(commands.iter().all(|words| !words.is_empty()));
        let again = Vec::from_iter(commands.iter().flat_map(|words| as_array(words)));
        assert_eq!(parse(&again, || usize::MAX), (commands, None));
        error.is_none()
    });
}
