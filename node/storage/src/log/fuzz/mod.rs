//! Damages the files of logs, and replays them.

mod history;
mod memory_files;

use std::cell::RefCell;
use std::rc::Rc;

use gmu_engine::node::DiskId;
use gmu_fuzz::{Rng, mutate, pick, within_memory};

use self::history::{History, Moment};
use self::memory_files::{Image, MemoryFiles};
use super::files::Role;
use super::frame::{HEAD_BYTES, head_of};
use super::{End, Log, newest_checkpoint, replay};
use crate::contents::{Contents, State};
use crate::error::LoadError;

/// Tags of entries, and the largest numbers of 16, 32 and 64 bits.
const WORDS: &[&[u8]] = &[
    b"\0",
    b"\x01",
    b"\x03",
    b"\x04",
    b"\x07",
    b"\x0a",
    b"\x80",
    b"\xff\xff\x03",
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    b"\x7f\xff\xff\xff\x80\0\0\0",
];
/// An empty store takes much of this.
const MOST_BYTES: usize = 2 << 20;

/// The history of each disk, by its id.
fn histories() -> Vec<History> {
    (0..32).map(History::new).collect()
}

/// The files, and what a start finds in them. None if it refuses them.
fn load(image: Image) -> Option<(MemoryFiles, End, Contents)> {
    let files = MemoryFiles(Rc::new(RefCell::new(image)));
    let mut contents = Contents::blank(DiskId(0));
    match within_memory(MOST_BYTES, || replay(&files, &mut contents)) {
        Ok(end) if contents.state.digest == contents.store.usage().digest => {
            Some((files, end.unwrap_or(End::OF_NEW_LOG), contents))
        }
        Ok(_) | Err(LoadError::Damaged(_) | LoadError::TooNew(_)) => None,
        Err(error) => panic!("damage was taken for a fault of the file system: {error}"),
    }
}

/// A node goes on from what it has found: a further group, and perhaps a checkpoint, must change nothing.
fn check_that_it_resumes((files, end, contents): &(MemoryFiles, End, Contents), rng: &mut Rng) {
    let mut log = Log::resume(files.clone(), *end, contents.notes.clone()).unwrap();
    let state = State { sequence: contents.state.sequence + 1, ..contents.state.clone() };
    log.write(&state).unwrap();
    if rng.bool() {
        let mut draft = log.begin_checkpoint(&state, contents.store.walk()).unwrap();
        while !draft.step(100).unwrap() {}
        draft.publish(files).unwrap();
    }
    let (.., again) = load(files.0.take()).expect("a log that was resumed is sound");
    assert_eq!((Moment::of(&again), again.state), (Moment::of(contents), state));
}

fn frames_of(mut file: &[u8]) -> Vec<Vec<u8>> {
    let next = || file.split_off(..HEAD_BYTES + u32::from_be_bytes(*file.first_chunk()?) as usize);
    std::iter::from_fn(next).map(<[u8]>::to_vec).collect()
}

fn any_name(image: &Image, rng: &mut Rng) -> String {
    rng.choice(image.keys()).unwrap().clone()
}

/// What a crash, a disk or a careless person can do. `other` is where foreign bytes come from.
fn damage(image: &mut Image, other: &Image, rng: &mut Rng) {
    let name = any_name(image, rng);
    let foreign = other.get(&name).filter(|_| rng.bool()).unwrap_or(&other[&any_name(other, rng)]);
    let file = image.get_mut(&name).unwrap();
    let mut frames = frames_of(file);
    let [place, first, second] = [file.len(), frames.len(), frames.len()].map(|len| rng.usize(..len.max(1)));
    match rng.u8(..10) {
        0 | 1 => *file = mutate(file, WORDS, rng),
        2 => file.truncate(place),
        3 => file.iter_mut().skip(place).take(rng.usize(1..512)).for_each(|byte| *byte = 0),
        4 => file.clone_from(foreign),
        5 if image.len() > 1 => drop(image.remove(&name)),
        _ if frames.is_empty() => {}
        choice => {
            match choice {
                6 => frames.swap(first, second),
                7 => frames.insert(first, frames[second].clone()),
                8 => drop(frames.splice(first.., frames_of(foreign).into_iter().skip(first))),
                _ => drop(frames.remove(first)),
            }
            image.insert(name, frames.concat());
        }
    }
}

#[test]
fn a_damaged_log_is_refused_or_holds_what_it_held_after_some_group() {
    let histories = histories();
    for History { image, moments } in &histories {
        assert_eq!(load(image.clone()).map(|(.., contents)| Moment::of(&contents)).as_ref(), moments.last());
    }
    gmu_fuzz::run(4, |rng| {
        let [ours, theirs] = [(); 2].map(|()| &pick(&histories, rng).image);
        let mut image = ours.clone();
        (0..rng.usize(1..3)).for_each(|_| damage(&mut image, if rng.bool() { ours } else { theirs }, rng));
        let Some(loaded @ (files, _, contents)) = &load(image) else { return false };
        let written = &histories[contents.state.disk as usize];
        let (found, expected) = (Moment::of(contents), &written.moments[contents.state.sequence as usize]);
        assert_eq!(found.keys, expected.keys);
        // The frames of a checkpoint have no numbers. If whole ones are cut out, only the keys' checksum can tell.
        let checkpoint =
            newest_checkpoint(files).unwrap().map(|generation| Role::Checkpoint.name(generation));
        if checkpoint.is_none_or(|name| files.0.borrow().get(&name) == written.image.get(&name)) {
            assert_eq!(found.notes, expected.notes);
        }
        check_that_it_resumes(loaded, rng);
        true
    });
}

#[test]
fn changed_entries_with_a_right_checksum_are_refused_or_give_a_log_that_goes_on() {
    let histories = histories();
    gmu_fuzz::run(4, |rng| {
        let mut image = pick(&histories, rng).image.clone();
        let name = any_name(&image, rng);
        let mut frames = frames_of(&image[&name]);
        if let Some(frame) = rng.choice(&mut frames) {
            let body = mutate(&frame[HEAD_BYTES..], WORDS, rng);
            let generation = name.split_once('.').unwrap().0.parse().unwrap();
            *frame = [&head_of(&body, generation).unwrap(), &body[..]].concat();
        }
        image.insert(name, frames.concat());
        load(image).map(|loaded| check_that_it_resumes(&loaded, rng)).is_some()
    });
}
