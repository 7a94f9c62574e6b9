//! Decides whether a file that is not UTF-8 can be taken for Windows-1252.

use std::{fs::File, io::Read, path::Path};

use chardetng::EncodingDetector;
use encoding_rs::WINDOWS_1252;

use crate::{Encoding, Error, Note};

const CHUNK_BYTES: u64 = 64 << 10;
const MAX_SAMPLE_BYTES: usize = 64 << 10;
const MAX_WORD_BYTES: usize = 256;

/// Reads the whole file, since UTF-8 text anywhere in it would be mangled by a code page.
/// `line` is the first line that is not UTF-8.
pub(crate) fn assume_windows_1252(path: &Path, line: u64) -> Result<Note, Error> {
    let survey = Survey::of(path)?;
    let mut detector = EncodingDetector::new();
    detector.feed(&survey.sample, true);
    let likely = detector.guess(None, false);

    let western = WINDOWS_1252.decode_without_bom_handling(&survey.sample).0;
    let other = likely.decode_without_bom_handling(&survey.sample).0;
    let alternative = (other != western).then_some(Encoding(likely));
    let first_word = |text: &str| text.split(' ').next().unwrap_or_default().to_owned();

    // The detector often errs on a few words, so it counts only when the Western reading looks wrong too.
    // Other code pages form UTF-8 sequences by chance, but in fewer words than not.
    if let Some(likely) = alternative
        && is_garbled(&western)
        && survey.utf8_words < survey.other_words
    {
        return Err(Error::UnknownCodePage { line, likely, reading: first_word(&other) });
    }
    match survey.utf8_line {
        Some(utf8_line) => Err(Error::MixedEncodings { line, utf8_line }),
        None => Ok(Note::AssumedCodePage { line, reading: first_word(&western), alternative }),
    }
}

/// Whether a fair share of the words have what Western words lack: control characters, a run of accented
/// letters, or a symbol between letters.
fn is_garbled(words: &str) -> bool {
    let is_symbol = |c: char| "¡£¥§©¬®¯±³¶¹¼½¾¿×÷ƒ†‡‰".contains(c);
    let garbled = words.split_terminator(' ').filter(|word| {
        let chars: Vec<char> = word.chars().collect();
        chars.iter().any(|c| c.is_control())
            || chars.windows(4).any(|run| run.iter().all(|c| !c.is_ascii()))
            || chars.windows(2).any(|pair| is_symbol(pair[0]) && pair[1].is_lowercase())
    });
    garbled.count() * 5 >= words.split_terminator(' ').count()
}

/// The words of a file that are not plain ASCII.
#[derive(Default)]
struct Survey {
    utf8_line: Option<u64>,
    utf8_words: u64,
    other_words: u64,
    /// The first words that are not UTF-8, each followed by a space.
    sample: Vec<u8>,
}

impl Survey {
    fn of(path: &Path) -> Result<Self, Error> {
        let mut file = File::open(path)?;
        let mut survey = Self::default();
        let (mut chunk, mut word) = (Vec::new(), Vec::new());
        let (mut line, mut previous) = (1, 0);
        while file.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)? > 0 {
            for byte in chunk.drain(..) {
                // No code page uses a byte below '@' inside a character, GB18030's rarest aside.
                let ends_word = byte < b'@';
                // A long word is cut between UTF-8 characters, unless it plainly has none.
                let continues = byte & 0xC0 == 0x80 && word.len() < MAX_WORD_BYTES + 4;
                if ends_word || (word.len() >= MAX_WORD_BYTES && !continues) {
                    survey.add(&word, line);
                    word.clear();
                }
                match byte {
                    0 => return Err(Error::Binary { line }),
                    b'\n' if previous == b'\r' => {}
                    b'\n' | b'\r' => line += 1,
                    _ if !ends_word => word.push(byte),
                    _ => {}
                }
                previous = byte;
            }
        }
        survey.add(&word, line);
        Ok(survey)
    }

    fn add(&mut self, word: &[u8], line: u64) {
        if word.is_ascii() {
            return;
        }
        if word.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) {
            self.utf8_line.get_or_insert(line);
        }
        if str::from_utf8(word).is_ok() {
            self.utf8_words += 1;
            return;
        }
        self.other_words += 1;
        if self.sample.len() < MAX_SAMPLE_BYTES {
            self.sample.extend_from_slice(word);
            self.sample.push(b' ');
        }
    }
}
