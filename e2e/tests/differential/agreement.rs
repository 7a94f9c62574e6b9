//! When two replies count as the same. They may differ only in what Redis itself leaves open.

use crate::request::Request;
use crate::resp::Frame;
use crate::sketches::registers;

/// The two servers read their clocks at different moments. The times in use lie much further apart.
pub const CLOCK_SLACK_MILLIS: i64 = 300_000;
const UNKNOWN_IN_SCRIPT: &str = "Unknown Redis command called from script";

pub fn agree(request: &Request, ours: &Frame, theirs: &Frame) -> bool {
    match (&*request.name(), ours, theirs) {
        // Only gmu names the command.
        (_, Frame::Line('-', a), Frame::Line('-', b)) if b.contains(UNKNOWN_IN_SCRIPT) => {
            a.eq_ignore_ascii_case(&b.replace(UNKNOWN_IN_SCRIPT, &format!("{UNKNOWN_IN_SCRIPT}: 'NOSUCH'")))
        }
        _ if ours == theirs => true,
        ("TTL" | "EXPIRETIME", ..) => are_near(ours, theirs, 1, CLOCK_SLACK_MILLIS / 1000),
        ("PTTL" | "PEXPIRETIME", ..) => are_near(ours, theirs, 1, CLOCK_SLACK_MILLIS),
        ("KEYS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF", ..) => agree_in_any_order(ours, theirs),
        ("SCAN", Frame::List(_, a), Frame::List(_, b)) => a[0] == b[0] && agree_in_any_order(&a[1], &b[1]),
        ("GET", Frame::Blob('$', a), Frame::Blob('$', b)) => {
            registers(a).is_some_and(|a| Some(a) == registers(b))
        }
        ("FUNCTION", ..) => with_sorted_arrays(ours) == with_sorted_arrays(theirs),
        ("XINFO" | "XPENDING", ..) => agree_about_stream(ours, theirs),
        (name, ..) if name.trim_start_matches('B').starts_with('Z') => {
            without_minus_zero(ours) == without_minus_zero(theirs)
        }
        _ => false,
    }
}

/// Redis keeps the sign of a score of zero in a large sorted set, and drops it in a small one. No member is `-0`.
pub fn without_minus_zero(frame: &Frame) -> Frame {
    match frame {
        Frame::Line(',', score) if score == "-0" => Frame::Line(',', "0".to_owned()),
        Frame::Blob('$', score) if score == b"-0" => Frame::Blob('$', b"0".to_vec()),
        Frame::List(marker, items) => Frame::List(*marker, items.iter().map(without_minus_zero).collect()),
        other => other.clone(),
    }
}

/// Libraries, and the functions of each, come in any order. Each of them is a list itself.
fn with_sorted_arrays(frame: &Frame) -> Frame {
    let Frame::List(marker, items) = frame else { return frame.clone() };
    let mut items = Vec::from_iter(items.iter().map(with_sorted_arrays));
    if items.iter().all(|item| matches!(item, Frame::List(..))) {
        items.sort_unstable();
    }
    Frame::List(*marker, items)
}

fn agree_in_any_order(ours: &Frame, theirs: &Frame) -> bool {
    let sorted = |frame: &Frame| {
        let mut frame = frame.clone();
        if let Frame::List(_, items) = &mut frame {
            items.sort_unstable();
        }
        frame
    };
    sorted(ours) == sorted(theirs)
}

/// Both are integers from `least` up, and less than `slack` apart.
fn are_near(ours: &Frame, theirs: &Frame, least: i64, slack: i64) -> bool {
    integer(ours).zip(integer(theirs)).is_some_and(|(a, b)| a.min(b) >= least && (a - b).abs() < slack)
}

pub fn integer(frame: &Frame) -> Option<i64> {
    if let Frame::Line(':', digits) = frame { digits.parse().ok() } else { None }
}

/// Times may differ a little, and the counts of Redis's radix tree may be any count.
fn agree_about_stream(ours: &Frame, theirs: &Frame) -> bool {
    let (Frame::List(our_marker, a), Frame::List(their_marker, b)) = (ours, theirs) else {
        return ours == theirs;
    };
    // A pending entry is its id, perhaps its consumer, a time and a count.
    let is_pending_entry = matches!(b[..], [Frame::Blob(..), .., Frame::Line(':', _), Frame::Line(':', _)]);
    let agree_at = |place: usize| {
        let label = if place % 2 == 1 { b[place - 1].to_string() } else { String::new() };
        match &*label {
            "radix-tree-keys" | "radix-tree-nodes" => are_near(&a[place], &b[place], 0, i64::MAX),
            "idle" | "seen-time" => are_near(&a[place], &b[place], 0, CLOCK_SLACK_MILLIS),
            _ if is_pending_entry && place + 2 == b.len() => {
                are_near(&a[place], &b[place], 0, CLOCK_SLACK_MILLIS)
            }
            _ => agree_about_stream(&a[place], &b[place]),
        }
    };
    our_marker == their_marker
        && a.len() == b.len()
        && (0..b.len()).all(|place| a[place] == b[place] || agree_at(place))
}

/// Shows both replies from shortly before the first place where they differ.
pub fn describe(request: &Request, ours: &Frame, theirs: &Frame) -> String {
    let [ours, theirs] = [ours, theirs].map(|frame| Vec::from_iter(format!("{frame:?}").chars()));
    let start = ours.iter().zip(&theirs).take_while(|(a, b)| a == b).count().saturating_sub(150);
    let [ours, theirs] = [ours, theirs].map(|text| String::from_iter(text[start..].iter().take(600)));
    format!("{request:?}\n  gmu: {ours}\nredis: {theirs}")
}
