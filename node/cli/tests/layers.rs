//! Keeps the code in layers, as `docs/internals/architecture.md` draws them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// What each part uses.
type Graph = BTreeMap<String, BTreeSet<String>>;

fn crates() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn reachable(graph: &Graph, from: &str) -> BTreeSet<String> {
    let (mut found, mut left) = (BTreeSet::new(), vec![from]);
    while let Some(part) = left.pop() {
        let next = graph.get(part).into_iter().flatten();
        left.extend(next.filter(|used| found.insert((*used).clone())).map(String::as_str));
    }
    found
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// A file's code, without its comments and its tests.
fn code_of(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap()
}

/// The first names of a path, or of a group of paths: `a` and `c` for `{a::{b}, c}`.
fn first_names(paths: &str) -> Vec<&str> {
    let (mut names, mut depth) = (Vec::new(), 0);
    for (place, letter) in paths.char_indices() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        match (letter, depth) {
            ('{' | ',', 1) => names.push(first_word(&paths[place + 1..])),
            (_, 0) => break,
            _ => {}
        }
    }
    if names.is_empty() { vec![first_word(paths)] } else { names }
}

fn imports_of(name: &str) -> Graph {
    let (source, mut graph) = (crates().join(name).join("src"), Graph::new());
    let root = code_of(&source.join("lib.rs")).replace("use self::", "use ");
    let exports = root.split("use ").skip(1).filter_map(|export| export.split_once("::"));
    let homes = BTreeMap::from_iter(
        exports.flat_map(|(module, names)| first_names(names).into_iter().map(move |name| (name, module))),
    );
    for path in files_under(&source) {
        let within = path.strip_prefix(&source).unwrap();
        if path.extension() != Some("rs".as_ref()) || path.ends_with("lib.rs") || path.ends_with("tests.rs") {
            continue;
        }
        let module = first_word(within.to_str().unwrap());
        let depth = within.iter().count() - usize::from(path.ends_with("mod.rs"));
        let code = code_of(&path).replace(&"super::".repeat(depth), "crate::");
        let used = code.split("crate::").skip(1).flat_map(first_names).filter(|name| !name.is_empty());
        let used = used.map(|name| homes.get(name).copied().unwrap_or(name)).filter(|&used| used != module);
        graph.entry(module.to_owned()).or_default().extend(used.map(str::to_owned));
    }
    graph
}

#[test]
fn no_circle_of_imports_crosses_a_top_level_module() {
    for name in ["engine", "server", "host", "cluster"] {
        let graph = imports_of(name);
        let circle =
            Vec::from_iter(graph.keys().filter(|module| reachable(&graph, module).contains(*module)));
        assert!(
            circle.is_empty(),
            "in node/{name}, these modules import themselves by way of others: {circle:?}"
        );
    }
    // The imports are found at all, also those that go through the crate's root.
    assert!(
        reachable(&imports_of("engine"), "node").is_superset(&["protocol", "error"].map(Into::into).into())
    );
}

#[test]
fn no_crate_depends_on_what_it_must_not_know() {
    let dependencies = |entry: std::io::Result<fs::DirEntry>| {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name())).unwrap();
        let manifest = fs::read_to_string(path.join("Cargo.toml")).unwrap();
        let own = manifest.lines().filter_map(|line| line.strip_prefix("gmu-")?.split(['.', ' ']).next());
        (name.into_string().unwrap(), own.map(str::to_owned).collect())
    };
    let graph: Graph = crates().read_dir().unwrap().map(dependencies).collect();
    let rules = [
        ("engine", &["wire", "runtime", "proto"][..]),
        ("redis", &["server", "storage", "cluster", "subscription", "ram-dur", "wire"]),
        ("collections", &["redis", "server", "host", "storage"]),
        ("storage", &["transport", "proto", "wire", "host"]),
        ("ram-dur", &["server", "redis"]),
    ];
    for (name, unknown) in rules {
        let known = reachable(&graph, name);
        assert!(
            known.contains("intent") && !unknown.iter().any(|it| known.contains(*it)),
            "{name} knows {known:?}"
        );
    }
}
