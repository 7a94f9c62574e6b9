//! LCS: the longest common subsequence of two strings.

use bytes::Bytes;

use super::strings::bytes_or_empty;
use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX, WRONG_TYPE};
use crate::numbers::integer;
use crate::reply::Reply;

const MOST_CELLS: usize = 4 << 20;

#[derive(Default)]
struct Options {
    length_only: bool,
    places: bool,
    shortest_run: i64,
    with_run_lengths: bool,
}

pub async fn longest(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (a, b) = (string(db, &arguments[0]).await?, string(db, &arguments[1]).await?);
    let options = parse(&arguments[2..])?;
    if (a.len() + 1) * (b.len() + 1) > MOST_CELLS {
        return Err(Fault::err(format_args!(
            "the product of the strings' lengths must be below {MOST_CELLS}"
        )));
    }
    let common = common_places(&a, &b);
    Ok(match options {
        Options { length_only: true, .. } => common.len().into(),
        Options { places: true, .. } => {
            Reply::map([("matches", runs(&common, &options)), ("len", common.len().into())])
        }
        _ => common.iter().rev().map(|&(place, _)| a[place]).collect::<Bytes>().into(),
    })
}

async fn string(db: &mut Db, word: &[u8]) -> CommandResult<Bytes> {
    let own_words = |fault| {
        if fault == WRONG_TYPE { Fault::err("The specified keys must contain string values") } else { fault }
    };
    bytes_or_empty(db, &db.key(word)?).await.map_err(own_words)
}

fn parse(words: &[Bytes]) -> CommandResult<Options> {
    let (mut options, mut words) = (Options::default(), words.iter());
    while let Some(word) = words.next() {
        match &upper(word)[..] {
            b"LEN" => options.length_only = true,
            b"IDX" => options.places = true,
            b"WITHMATCHLEN" => options.with_run_lengths = true,
            b"MINMATCHLEN" => options.shortest_run = integer(words.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    if options.length_only && options.places {
        return Err(Fault::err("If you want both the length and indexes, please just use IDX."));
    }
    Ok(options)
}

/// Where each common byte is in both strings, from the last to the first.
fn common_places(a: &[u8], b: &[u8]) -> Vec<(usize, usize)> {
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut best = vec![0u16; cell(a.len() + 1, 0)];
    for (i, j) in (0..a.len()).flat_map(|i| (0..b.len()).map(move |j| (i, j))) {
        best[cell(i + 1, j + 1)] =
            if a[i] == b[j] { best[cell(i, j)] + 1 } else { best[cell(i, j + 1)].max(best[cell(i + 1, j)]) };
    }
    let (mut i, mut j, mut common) = (a.len(), b.len(), Vec::new());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            (i, j) = (i - 1, j - 1);
            common.push((i, j));
        } else if best[cell(i - 1, j)] > best[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    common
}

fn runs(common: &[(usize, usize)], options: &Options) -> Reply {
    let runs = common.chunk_by(|later, earlier| *later == (earlier.0 + 1, earlier.1 + 1));
    let describe = |run: &[(usize, usize)]| {
        let (last, first) = (run[0], run[run.len() - 1]);
        let ranges = [[first.0, last.0], [first.1, last.1]].map(Reply::from_iter);
        ranges.into_iter().chain(options.with_run_lengths.then(|| run.len().into())).collect::<Reply>()
    };
    runs.filter(|run| run.len() as i64 >= options.shortest_run).map(describe).collect()
}
