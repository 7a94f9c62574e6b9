//! The templates from which commands are drawn. They are in `templates/`, one on each line.
//!
//! | In a template | Means |
//! |---|---|
//! | `a\|b` | one of them |
//! | `a+b` | two words, as one choice |
//! | a last `?` | present one time in three |
//! | a last `...` or `***` | repeated a few times, or up to thousands of times |
//! | `<name>` | drawn from a line `<name> = a b c`, or else by the generator |
//! | ` ; ` | another command follows on the same connection |
//! | a first `fill:` | it also runs at the start of an episode |
//! | a first `open:` | Redis leaves the result open, so `open.rs` checks it |

const KEYS: &str = include_str!("templates/keys.txt");
const STRINGS: &str = include_str!("templates/strings.txt");
const SCRIPTS: &str = include_str!("templates/scripts.txt");
const HASHES: &str = include_str!("templates/hashes.txt");
const LISTS: &str = include_str!("templates/lists.txt");
const SETS: &str = include_str!("templates/sets.txt");
const SORTED_SETS: &str = include_str!("templates/sorted_sets.txt");
const STREAMS: &str = include_str!("templates/streams.txt");
const GROUPS: &str = include_str!("templates/groups.txt");
const SORT: &str = include_str!("templates/sort.txt");
const BITS: &str = include_str!("templates/bits.txt");
const HYPERLOGLOGS: &str = include_str!("templates/hyperloglogs.txt");
const GEO: &str = include_str!("templates/geo.txt");
const FUNCTIONS: &str = include_str!("templates/functions.txt");
const DATABASES: &str = include_str!("templates/databases.txt");

/// What an episode is about. An episode is a run of random commands on an empty store.
pub struct Theme {
    pub name: &'static str,
    files: &'static [&'static str],
    /// The keys that the commands for any type work on.
    pub keys: &'static str,
    /// Whether its collections grow beyond one value.
    pub is_large: bool,
}

const fn theme(
    name: &'static str,
    files: &'static [&'static str],
    keys: &'static str,
    is_large: bool,
) -> Theme {
    Theme { name, files, keys, is_large }
}

pub const THEMES: &[Theme] = &[
    theme("strings", &[STRINGS, HASHES], "a b c d {t}e {t}f h0 h1 k\u{e9}y*", false),
    theme("scripts", &[STRINGS, SCRIPTS, SCRIPTS, SCRIPTS, HASHES], "a b c d h0 h1", false),
    theme("small-hashes", &[HASHES], "h0 h1 h2 h2 a", false),
    theme("large-hashes", &[HASHES], "h0 h1 h2 h2 a", true),
    theme("small-lists", &[LISTS], "l0 l1 l2 l2 a", false),
    theme("large-lists", &[LISTS], "l0 l1 l2 l2 a", true),
    theme("small-sets", &[SETS], "s0 s1 s2 s2 a", false),
    theme("large-sets", &[SETS], "s0 s1 s2 s2 a", true),
    theme("small-sorted-sets", &[SORTED_SETS], "z0 z1 z2 z2 a", false),
    theme("large-sorted-sets", &[SORTED_SETS], "z0 z1 z2 z2 a", true),
    theme("small-streams", &[STREAMS, GROUPS], "x0 x1 x1 a", false),
    theme("large-streams", &[STREAMS, GROUPS], "x0 x1 x1 a", true),
    theme("small-sort", &[SORT], "l0 l1 l1 a", false),
    theme("large-sort", &[SORT], "l0 l1 l1 a", true),
    theme("bits", &[BITS], "b0 b1 b2 b2 h0", false),
    theme("hyperloglogs", &[HYPERLOGLOGS], "a b", true),
    theme("geo", &[GEO], "g1 a", true),
    theme("functions", &[FUNCTIONS, FUNCTIONS, FUNCTIONS, STRINGS], "a b c d", false),
    // Between its two spaces stands the empty key.
    theme("databases", &[DATABASES, DATABASES, DATABASES, HASHES, LISTS], "l0 h0  a", true),
    // SORT is left out: after another command has read a number that overflows, Redis 7.0 refuses to sort numbers.
    theme(
        "small-mixture",
        &[STRINGS, SCRIPTS, HASHES, LISTS, SETS, SORTED_SETS, STREAMS, GROUPS],
        "h0 l0 s0 z0 x0 a",
        false,
    ),
    theme("large-mixture", &[STRINGS, HASHES, LISTS, SETS, SORTED_SETS, STREAMS], "h0 l0 s0 z0 x0 a", true),
];

impl Theme {
    pub fn templates(&self) -> Vec<&'static str> {
        self.files.iter().copied().flat_map(templates_in).collect()
    }
}

/// They are mixed into every episode.
pub fn for_any_type() -> Vec<&'static str> {
    templates_in(KEYS).collect()
}

fn templates_in(file: &'static str) -> impl Iterator<Item = &'static str> {
    file.lines().filter(|line| !line.is_empty() && !line.starts_with(['#', '<']))
}

/// Each name, with its angle brackets, and the words that it stands for.
pub fn choices() -> impl Iterator<Item = (&'static str, Vec<&'static str>)> {
    let definitions = THEMES
        .iter()
        .flat_map(|theme| theme.files)
        .chain([&KEYS])
        .flat_map(|file| file.lines())
        .filter(|line| line.starts_with('<'));
    definitions.map(|line| {
        let (name, words) = line.split_once(" =").expect("a definition has an equals sign");
        (name, words.trim_start().split(' ').collect())
    })
}

/// The template without its `fill:` or `open:`, as its commands.
pub fn commands_of(template: &str) -> impl Iterator<Item = &str> {
    template.trim_start_matches("fill: ").trim_start_matches("open: ").split(" ; ")
}

/// Whether some episode can draw the command.
pub fn cover(command: &str) -> bool {
    let templates = THEMES.iter().flat_map(Theme::templates).chain(for_any_type());
    let first_slots = templates.flat_map(commands_of).filter_map(|command| command.split(' ').next());
    let mut names =
        first_slots.flat_map(|slot| slot.split('|')).filter_map(|choice| choice.split('+').next());
    names.any(|name| name.eq_ignore_ascii_case(command))
}
