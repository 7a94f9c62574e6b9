use super::*;

/// The commands up to the first error. The stream arrives in packets of the sizes that `packet_bytes` gives.
pub fn parse(mut stream: &[u8], mut packet_bytes: impl FnMut() -> usize) -> (Vec<Words>, Option<Malformed>) {
    let (mut parser, mut input, mut commands) = (Parser::default(), BytesMut::new(), Vec::new());
    while !stream.is_empty() {
        input.extend_from_slice(stream.split_off(..packet_bytes().min(stream.len())).unwrap());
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

#[test]
fn inline_commands_take_quotes_and_escapes() {
    let (commands, error) = parse(b"\r\n set  \"a b\\x41\\n\" 'it\\'s\\n' \"\"\nPING\r\n", || 3);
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
        assert_eq!(parse(&stream, || 4096), (Vec::new(), Some(error)));
    }
}
