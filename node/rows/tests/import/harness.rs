//! Imports a temporary file, with flags spelled as on the command line.

use gmu_rows::{Error, Options, Row, Value};
use tempfile::NamedTempFile;

#[derive(Debug)]
pub struct Imported {
    pub rows: Vec<Row>,
    pub notes: String,
}

impl Imported {
    /// Each row as `KEY=VALUE`.
    pub fn pairs(&self) -> Vec<String> {
        let text = |bytes| str::from_utf8(bytes).unwrap();
        self.rows.iter().map(|row| format!("{}={}", text(&row.key), text(&row.value))).collect()
    }
}

pub fn file(content: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    file
}

fn options(flags: &str) -> Options {
    let mut options = Options::default();
    let mut words = flags.split_whitespace();
    while let (Some(flag), Some(value)) = (words.next(), words.next()) {
        match flag {
            "--key" => options.key = Some(value.to_owned()),
            "--format" => options.format = Some(value.parse().unwrap()),
            "--encoding" => options.encoding = Some(value.parse().unwrap()),
            "--delimiter" => options.delimiter = Some(value.parse().unwrap()),
            "--header-line" => options.header_line = Some(value.parse().unwrap()),
            "--prefix" => options.prefix = value.into(),
            "--value" => options.value = Value::Column(value.to_owned()),
            "--type" => options.value = Value::Hash,
            "--quote" => options.quote = Some(value.parse().unwrap()),
            // As `--columns ,` it stands for `--no-header`.
            "--columns" => {
                options.columns =
                    Some(value.split(',').filter(|it| !it.is_empty()).map(Into::into).collect());
            }
            "--on-repeat" => options.on_repeat = value.parse().unwrap(),
            _ => panic!("no flag {flag}"),
        }
    }
    options
}

/// Also asserts the promise of the two passes: a file that passed the check yields every row it counted.
pub fn import(content: impl AsRef<[u8]>, flags: &str) -> Result<Imported, Error> {
    let file = file(content);
    let plan = gmu_rows::check(file.path(), &options(flags), |_| {})?;
    let rows: Vec<_> = plan.rows().unwrap().map(Result::unwrap).collect();
    assert_eq!(rows.iter().filter(|row| !row.attributes.more).count() as u64, plan.row_count());
    Ok(Imported { rows, notes: plan.notes().iter().map(|note| format!("{note}\n")).collect() })
}

/// Asserts the rows, and that the notes contain `note`; an empty `note` means that there are none.
#[track_caller]
pub fn assert_imports(content: impl AsRef<[u8]>, flags: &str, pairs: &[&str], note: &str) {
    let shown = content.as_ref().escape_ascii();
    let imported = import(&content, flags).unwrap_or_else(|error| panic!("{shown}: {error}"));
    assert_eq!(imported.pairs(), pairs, "{shown}");
    let notes = imported.notes;
    assert!(notes.contains(note) && notes.is_empty() == note.is_empty(), "{shown}: {notes}");
}

#[track_caller]
pub fn assert_refuses(content: impl AsRef<[u8]>, flags: &str, cause: &str, remedy: &str) {
    let shown = content.as_ref()[..content.as_ref().len().min(200)].escape_ascii();
    let Err(error) = import(&content, flags) else { panic!("{shown}: accepted") };
    let message = error.to_string();
    assert!(message.contains(cause) && message.contains(remedy), "{shown}: {message}");
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}
