//! Compares what scripts can use. Each line of the files in `library/` is a script, or else a comment.

use crate::resp::Resp;
use crate::setting;

/// It comes before each script. `each(f, ...)` gives what `f` returns or raises for each argument, as text.
const PRELUDE: &str = include_str!("library/prelude.lua");
const CASES: [&str; 6] = [
    include_str!("library/lua.txt"),
    include_str!("library/redis.txt"),
    include_str!("library/cjson.txt"),
    include_str!("library/cmsgpack.txt"),
    include_str!("library/struct.txt"),
    include_str!("library/bit.txt"),
];
/// Takes the names that Redis has in one table, and gives those that are missing.
const MISSING: &str = "
    local holder, missing = _G[ARGV[1]], {}
    for place = 2, #ARGV do
        if rawget(holder, ARGV[place]) == nil then missing[#missing + 1] = ARGV[place] end
    end
    return missing";

pub fn compare(gmu: &str) {
    let mut sides = [Resp::connect(gmu), Resp::connect(setting("REDIS_ADDRESS"))];
    for hello in ["HELLO 2", "HELLO 3"] {
        sides.iter_mut().for_each(|side| drop(side.ask(hello)));
        for case in CASES.iter().flat_map(|file| file.lines()).filter(|line| !line.starts_with("--")) {
            let script = format!("{PRELUDE}{case}");
            let [ours, theirs] = sides.each_mut().map(|side| side.call(&["EVAL", &script, "0"]));
            assert!(!theirs.to_string().starts_with("ERR Error compiling"), "{case}: {theirs}");
            assert_eq!(ours, theirs, "after {hello}: {case}");
        }
    }
    let [ours, theirs] = &mut sides;
    for table in "_G string table math coroutine redis cjson cmsgpack struct bit".split(' ') {
        let list =
            format!("local all = {{}} for name in pairs({table}) do table.insert(all, name) end return all");
        let names = theirs.call(&["EVAL", &list, "0"]).items();
        let mut words = ["EVAL", MISSING, "0", table].map(String::from).to_vec();
        // These are Redis's own error handler, and the credits of the code that it uses.
        let is_private =
            |name: &String| ["__redis__err__handler", "_COPYRIGHT", "_DESCRIPTION"].contains(&&**name);
        words.extend(names.iter().map(ToString::to_string).filter(|name| !is_private(name)));
        assert_eq!(ours.call(&words).to_string(), "[]", "missing from {table}");
    }
}
