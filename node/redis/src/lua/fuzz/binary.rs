//! `cmsgpack`, `struct` and `bit`.

use gmu_fuzz::{Rng, mutate, noise, number, pick, within_memory};
use mlua::Value;

use super::Libraries;
use super::values::{depth_of, describe};
use crate::limits::SCRIPT_DATA_DEPTH;

/// So many tell any two numbers apart.
const DIGITS: usize = 17;
/// Deeper tables are packed as nil.
const PACKED_DEPTH: usize = 16;
const MARKERS: &[&[u8]] = &[
    b"\x81",
    b"\x91",
    b"\xa1",
    b"\xc0",
    b"\xc1",
    b"\xc4",
    b"\xca\x7f\xc0\0\0",
    b"\xcb",
    b"\xcf",
    b"\xd3",
    b"\xd9",
    b"\xdc\0\x01",
    b"\xdb\xff\xff\xff\xff",
    b"\xdd\x01\0\0\0",
    b"\xde\xff\xff",
    b"\xdf\xff\xff\xff\xff",
];
const OPTIONS: &[&[u8]] = &[
    b"!",
    b"!2",
    b"!64",
    b"!1073741824",
    b"<",
    b">",
    b"b",
    b"H",
    b"T",
    b"i",
    b"i0",
    b"I3",
    b"i32",
    b"I33",
    b"c",
    b"c0",
    b"c2147483647",
    b"s",
    b"x",
    b"f",
    b"d",
    b"9",
];

/// Packs some values, and checks that they come back.
fn packed(libraries: &Libraries, values: &[Value]) -> Vec<u8> {
    let bytes = libraries.encode("cmsgpack.pack", values).unwrap();
    assert_eq!(
        describe(&libraries.decode("cmsgpack.unpack", &bytes).unwrap(), DIGITS),
        describe(values, DIGITS)
    );
    bytes
}

#[test]
fn changed_msgpack_is_refused_or_survives_packing() {
    let libraries = Libraries::new();
    gmu_fuzz::run(2, |rng| {
        let original = packed(&libraries, &[libraries.value(3, &["", "a", "b"], rng)]);
        if let Some(cut) = rng.choice(1..original.len()) {
            assert!(libraries.decode("cmsgpack.unpack", &original[..cut]).is_none());
        }
        let bytes = mutate(&original, MARKERS, rng);
        let (limit, offset) = (rng.i64(1..4), *pick(&[0, 0, rng.i64(0..9), number(rng) as i64], rng));
        let some = libraries.call("cmsgpack.unpack_limit", (libraries.text(&bytes), limit, offset));
        assert!(some.is_none() || (0..=bytes.len() as i64).contains(&offset));
        let Some(values) = libraries.decode("cmsgpack.unpack", &bytes) else { return false };
        if offset == 0 {
            let first = &values[..values.len().min(limit as usize)];
            assert_eq!(describe(&some.unwrap()[1..], DIGITS), describe(first, DIGITS));
        }
        if values.iter().map(depth_of).max().is_some_and(|depth| depth <= PACKED_DEPTH) {
            packed(&libraries, &values);
        }
        true
    });
}

#[test]
fn msgpack_nests_up_to_the_limit() {
    let libraries = Libraries::new();
    gmu_fuzz::run(500, |rng| {
        let depth = *pick(&[SCRIPT_DATA_DEPTH, SCRIPT_DATA_DEPTH + 1, rng.usize(..20_000)], rng);
        let heads = (0..depth).flat_map(|_| *pick(&[&b"\x91"[..], b"\x81\xa1k", b"\x92\x01"], rng));
        let values = libraries.decode("cmsgpack.unpack", &Vec::from_iter(heads.copied().chain([0])));
        assert_eq!(values.is_some(), depth <= SCRIPT_DATA_DEPTH, "{depth}");
        values.map(|values| libraries.encode("cmsgpack.pack", &values).unwrap()).is_some()
    });
}

/// One option of a format, and a value that it holds exactly.
fn field(libraries: &Libraries, rng: &mut Rng) -> (String, Option<Value>) {
    let (size, bits) = (rng.u32(1..=6), rng.i64(..));
    let (option, value) = match rng.u8(..7) {
        0 => (format!("i{size}"), Value::Integer(bits >> (64 - 8 * size))),
        1 => (format!("I{size}"), Value::Integer((bits as u64 >> (64 - 8 * size)) as i64)),
        2 => ("d".to_owned(), Value::Number(rng.f64())),
        3 => ("f".to_owned(), Value::Number(rng.f32().into())),
        4 => (format!("c{size}"), libraries.text(&bits.to_le_bytes()[..size as usize])),
        5 => ("s".to_owned(), libraries.text(bits.to_string().as_bytes())),
        _ => return (pick(&["<", ">", "!", "!2", "!4", "x", " "], rng).to_string(), None),
    };
    (option, Some(value))
}

#[test]
fn a_struct_comes_back_and_a_changed_one_keeps_to_its_size() {
    let libraries = Libraries::new();
    gmu_fuzz::run(1, |rng| {
        let (format, values): (String, Vec<_>) = (0..rng.usize(1..7)).map(|_| field(&libraries, rng)).unzip();
        let values = Vec::from_iter(values.into_iter().flatten());
        let pack = |format: &[u8]| {
            libraries.encode("struct.pack", &[&[libraries.text(format)], &values[..]].concat())
        };
        let unpack = |format: &[u8], data: &[u8], start: i64| {
            let mut values =
                libraries.call("struct.unpack", (libraries.text(format), libraries.text(data), start))?;
            Some((values.pop().unwrap().as_usize(), describe(&values, DIGITS)))
        };
        let data = pack(format.as_bytes()).unwrap();
        assert_eq!(
            unpack(format.as_bytes(), &data, 1),
            Some((Some(data.len() + 1), describe(&values, DIGITS)))
        );

        let format = mutate(format.as_bytes(), OPTIONS, rng);
        let data = [mutate(&data, MARKERS, rng), noise(32, rng)].concat();
        within_memory(256 << 10, || {
            let size = libraries.call("struct.size", libraries.text(&format)).and_then(|it| it[0].as_usize());
            unpack(&format, &data, number(rng) as i64);
            let read = unpack(&format, &data, 1).map(|(next, _)| next.unwrap() - 1);
            assert!(read <= Some(data.len()));
            for length in [read, pack(&format).map(|bytes| bytes.len())].into_iter().flatten() {
                assert!(size.is_none_or(|size| size == length), "{}", format.escape_ascii());
            }
            read.is_some()
        })
    });
}

#[test]
fn bit_works_on_the_lowest_bits_of_any_number() {
    let libraries = Libraries::new();
    gmu_fuzz::run(1, |rng| {
        // Up to 51 bits, the rounding is exact.
        let [a, b] = [(); 2].map(|()| (number(rng) as i64) << 13 >> 13);
        let (x, y, by) = (a as i32, b as i32, b as u32 % 32);
        let results = [
            ("bit.tobit", x),
            ("bit.bnot", !x),
            ("bit.bswap", x.swap_bytes()),
            ("bit.band", x & y),
            ("bit.bor", x | y),
            ("bit.bxor", x ^ y),
            ("bit.lshift", x << by),
            ("bit.rshift", (x as u32 >> by) as i32),
            ("bit.arshift", x >> by),
            ("bit.rol", x.rotate_left(by)),
            ("bit.ror", x.rotate_right(by)),
        ];
        let &(name, expected) = pick(&results, rng);
        assert_eq!(libraries.call(name, (a, b)).unwrap()[0].as_i32(), Some(expected), "{name}({a}, {b})");
        let digits = libraries.encode("bit.tohex", &[a, b].map(Value::Integer)).unwrap();
        assert_eq!(digits.len(), y.unsigned_abs().min(8) as usize);
        assert!(format!("{x:08x}").as_bytes().ends_with(&digits.to_ascii_lowercase()));

        let [a, b] = [(); 2].map(|()| libraries.value(0, &[], rng));
        libraries.call(name, (a, b)).map(|result| result[0].as_i32().unwrap()).is_some()
    });
}
