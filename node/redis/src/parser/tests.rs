//! `PROPTEST_CASES=1000000 PROPTEST_RNG_SEED=2 cargo test -p gmu-server parser` fuzzes for longer.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;
use crate::reply::{Reply, RespVersion};

fn parse(stream: &[u8], chunk_bytes: usize) -> (Vec<Words>, Option<Malformed>) {
    let (mut parser, mut input, mut commands) = (Parser::default(), BytesMut::new(), Vec::new());
    for chunk in stream.chunks(chunk_bytes) {
        input.extend_from_slice(chunk);
        while let Some(command) = parser.next(&mut input).transpose() {
            match command {
                Ok(words) => commands.push(words),
                Err(error) => return (commands, Some(error)),
            }
        }
        assert!(parser.held_bytes() <= MESSAGE_BYTES && input.len() <= MAX_VALUE_BYTES + 1);
    }
    (commands, None)
}

fn encoded(commands: &[Words]) -> Vec<u8> {
    let mut out = BytesMut::new();
    commands.iter().for_each(|words| Reply::from_iter(words.clone()).encode(RespVersion::Resp2, &mut out));
    out.to_vec()
}

fn commands() -> impl Strategy<Value = Vec<Words>> {
    vec(vec(vec(any::<u8>(), 0..12).prop_map(Bytes::from), 1..4), 1..4)
}

fn fragment() -> impl Strategy<Value = Vec<u8>> {
    let known = [
        "*",
        "$",
        "\r\n",
        "\n",
        "\r",
        "-1",
        "0",
        "1",
        "2",
        "99999999999",
        "\"",
        "'",
        "\\",
        "\\x",
        " ",
        "a",
        "\x0c",
    ];
    prop_oneof![4 => select(known.to_vec()).prop_map(Vec::from), 1 => vec(any::<u8>(), 1..3)]
}

fn seeded() -> ProptestConfig {
    let config = ProptestConfig {
        failure_persistence: None,
        cases: 5000,
        rng_seed: RngSeed::Fixed(1),
        ..Default::default()
    };
    proptest::test_runner::contextualize_config(config)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn commands_survive_any_division_into_packets(commands in commands(), chunk_bytes in 1..40usize) {
        prop_assert_eq!(parse(&encoded(&commands), chunk_bytes), (commands, None));
    }

    #[test]
    fn damage_gives_one_result_however_it_arrives(
        commands in commands(),
        damage in vec((any::<Index>(), 0..3usize, vec(fragment(), 0..12)), 1..4),
        chunk_bytes in 1..9usize,
    ) {
        let mut stream = encoded(&commands);
        for (place, removed, fragments) in damage {
            let start = place.index(stream.len() + 1);
            stream.splice(start..stream.len().min(start + removed), fragments.concat());
        }
        let whole = parse(&stream, usize::MAX);
        prop_assert!(whole.0.iter().all(|words| !words.is_empty()));
        prop_assert_eq!(parse(&stream, chunk_bytes), whole);
    }
}

#[test]
fn inline_commands_take_quotes_and_escapes() {
    let (commands, error) = parse(b"\r\n set  \"a b\\x41\\n\" 'it\\'s\\n' \"\"\nPING\r\n", 3);
    assert_eq!(
        (commands, error),
        (vec![["set", "a bA\n", "it's\\n", ""].map(Bytes::from).to_vec(), vec!["PING".into()]], None)
    );
}

#[test]
fn a_frame_that_cannot_be_served_is_refused_before_it_has_arrived() {
    let large = [b"$8388608\r\n", &[0; 8 << 20][..], b"\r\n"].concat();
    for (stream, error) in [
        (b"*99999999\r\n".to_vec(), Malformed::Count),
        (b"*1\r\n$8388609\r\n".to_vec(), Malformed::LargeArgument(8_388_609)),
        (b"*1\r\n$-1\r\n".to_vec(), Malformed::Length),
        (b"*1\r\n*".to_vec(), Malformed::Marker('*')),
        (b"*1\r\n$1\r\nabc".to_vec(), Malformed::Ending),
        (b"get \"a\"b\n".to_vec(), Malformed::Quotes),
        (vec![b'a'; LINE_BYTES], Malformed::LongLine("inline request")),
        ([b"*9\r\n", &large.repeat(3)[..], b"$8388608\r\n"].concat(), Malformed::LargeCommand),
    ] {
        assert_eq!(parse(&stream, 4096), (Vec::new(), Some(error)));
    }
}
