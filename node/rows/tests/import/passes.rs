//! What holds between the check and the reading of rows.

use std::fs;

use gmu_rows::{Error, Options, check};

use crate::harness::file;

#[test]
fn progress_rises_to_the_size_of_the_file() {
    let content: String = (0..50_000).map(|n| format!("k{n},v\n")).collect();
    let mut seen = Vec::new();
    check(file(&content).path(), &Options::default(), |progress| seen.push(progress.read_bytes)).unwrap();
    assert!(seen.len() > 2 && seen.is_sorted(), "{seen:?}");
    assert_eq!(seen.last(), Some(&(content.len() as u64)));
}

#[test]
fn a_file_edited_after_the_check_is_noticed() {
    let file = file("k,v\na,1\n");
    let plan = check(file.path(), &Options::default(), |_| {}).unwrap();
    let started = plan.rows().unwrap();
    fs::write(&file, "k,v\na,1\nb,2\n").unwrap();
    assert!(matches!(started.last(), Some(Err(Error::Changed))));
    assert!(matches!(plan.rows(), Err(Error::Changed)));
}

#[test]
fn only_a_regular_file_can_be_read_twice() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = |path| check(path, &Options::default(), |_| {}).unwrap_err();
    let missing = folder.path().join("missing.csv");
    assert!(matches!(refusal(folder.path()), Error::NotAFile));
    assert!(matches!(refusal(&missing), Error::Io(_)));
}
