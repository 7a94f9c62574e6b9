//! Scripts: where they are found, and what they cannot do.

use std::thread;

use rustix::process::Signal;

use crate::rig::Cluster;

#[test]
fn r3_a_script_loaded_through_one_node_runs_on_all_over_keys_that_it_did_not_declare() {
    let mut cluster = Cluster::start(&["--cache-nodes", "1"]);
    let transfer = "redis.call('DECRBY', 'from', ARGV[1]) return redis.call('INCRBY', 'to', ARGV[1])";
    let digest = cluster.node(0).resp().call(&["SCRIPT", "LOAD", transfer]).to_string();
    let run = &format!("EVALSHA {digest} 0 5");
    thread::scope(|scope| {
        for mut client in cluster.nodes().iter().map(|node| node.resp()) {
            scope.spawn(move || (0..25).for_each(|_| assert!(client.ask(run).parse::<u32>().is_ok())));
        }
    });
    cluster.stop(Signal::INT);
    cluster.resume(&[]);
    let mut client = cluster.node(1).resp();
    assert_eq!([client.ask(run), client.ask("GET from"), client.ask("DBSIZE")], ["505", "-505", "2"]);
    assert_eq!(client.ask("SCRIPT FLUSH"), "OK");
    assert!(client.ask(run).starts_with("NOSCRIPT "));
    assert_eq!(cluster.node(2).resp().ask(&format!("SCRIPT EXISTS {digest}")), "[0]");
}

#[test]
fn a_script_reaches_nothing_outside_and_leaves_nothing_behind() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    let names = "io os package require dofile loadfile load loadstring debug coroutine newproxy getfenv setfenv print";
    for name in names.split(' ') {
        let refusal = client.eval(&format!("return {name}"));
        assert!(refusal.contains(&format!("nonexistent global variable '{name}'")), "{refusal}");
    }
    assert!(client.eval("\x1bLuaQ").starts_with("ERR Error compiling script"));
    assert_eq!(client.eval("rawset(_G, 'left', 1) getmetatable('').__index.upper = nil return left"), "1");
    assert_eq!(client.eval("return {('a'):upper(), rawget(_G, 'left')}"), "[A]");
    let mut draw_after_seeding = || {
        let seeded = client.eval("math.randomseed(7) return {math.random(2^50), math.random(3, 3)}");
        (seeded, client.eval("return math.random(2^50)"))
    };
    let (first, second) = (draw_after_seeding(), draw_after_seeding());
    assert!(first.0 == second.0 && first.0.ends_with(" 3]") && first.1 != second.1, "{first:?} {second:?}");
}

#[test]
fn a_script_that_passes_a_limit_is_stopped_and_writes_nothing() {
    let cluster = Cluster::single();
    let cases = [
        ("while true do pcall(function() while true do end end) end", "2 seconds"),
        ("xpcall(error, function() while true do end end)", "2 seconds"),
        ("return string.find(('a'):rep(5000), '.-.-.-.-.-b')", "2 seconds"),
        (
            "local f, a, b = table.foreach, {}, {} for i = 1, 60 do a, b = {[a] = f, [b] = f}, {[a] = f, [b] = f} end f(a, f)",
            "2 seconds",
        ),
        ("local t = {} for i = 1, 1e9 do t[i] = ('a'):rep(1e4) .. i end", "32 MiB of memory"),
        ("pcall(string.rep, 'a', 1e9)", "32 MiB of memory"),
        (
            "redis.call('HSET', 'h', 'f', ('a'):rep(1e6)) redis.call('HRANDFIELD', 'h', -1e5, 'WITHVALUES')",
            "over 32 MiB",
        ),
        ("return ('a'):rep(1e9)", "32 MiB of memory"),
        (
            "local ballast = ('a'):rep(1e6):rep(8) return cjson.decode('[' .. ('{},'):rep(1e3):rep(1e3) .. '1]')",
            "32 MiB of memory",
        ),
        ("local t = {} t[1] = t return t", "nests too deep"),
        ("local t = {('a'):rep(1e6)} for i = 1, 40 do t = {t, t} end return t", "over 32 MiB"),
    ];
    let mut client = cluster.node(0).resp();
    for (script, cause) in cases {
        let refusal = client.eval(&format!("redis.call('SET', 'written', 1) {script}"));
        assert!(refusal.starts_with("ERR") && refusal.contains(cause), "{script}: {refusal}");
    }
    assert_eq!(client.ask("EXISTS written"), "0");
    let sparse: String = (0..30).map(|power| format!("[{}] = 1, ", 1 << power)).collect();
    for (script, cause) in [
        (&" ".repeat(129 << 10)[..], "the limit is 131072"),
        ("return string.find(('a'):rep(3e5), ('a?'):rep(3e5))", "pattern too complex"),
        ("local function f() return 1 + f() end return f()", "stack overflow"),
        ("local function f() return (('a'):gsub('a', f)) end return f()", "stack overflow"),
        (
            "local t = setmetatable({}, {__index = function(t, k) return t[k] end}) return t.x",
            "stack overflow",
        ),
        ("return unpack({}, -2, 2147483647)", "index out of range"),
        ("table.insert({}, -2e9, 1)", "index out of range"),
        (&format!("table.remove({{{sparse}}}, 1)"), "index out of range"),
        ("return math.random(0)", "interval is empty"),
        ("local t = {} t[1] = t return cjson.encode(t)", "excessive nesting"),
        ("return cjson.decode(('['):rep(1e5))", "recursion limit"),
    ] {
        let refusal = client.eval(script);
        assert!(refusal.starts_with("ERR") && refusal.contains(cause), "{script}: {refusal}");
    }
}
