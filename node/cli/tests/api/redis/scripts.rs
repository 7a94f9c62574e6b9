//! Scripts: where they are found, and what they cannot do.

use std::thread;

use rustix::process::Signal;

use crate::rig::Cluster;
use crate::rig::resp::encode;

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
fn pipelined_scripts_share_commits_and_a_long_or_failing_one_affects_no_other() {
    let cluster = Cluster::single();
    let (node, count) = (cluster.node(0), "return redis.call('INCR', 'count')");
    let commits = || node.http.metric("gmu_transactions_total", "kind=\"update\",outcome=\"committed\"");
    let mut client = node.resp();
    let mut run = |scripts: &[&str]| {
        client
            .send(&Vec::from_iter(scripts.iter().flat_map(|script| encode(&["EVAL", script, "0"]))))
            .unwrap();
        Vec::from_iter(scripts.iter().map(|_| client.read().unwrap().to_string()))
    };
    assert_eq!(run(&[count; 200]), Vec::from_iter((1..=200).map(|sum| sum.to_string())));
    assert!(commits() < 100.0, "{} commits", commits());

    let long = format!("for i = 1, 2e6 do end {count}");
    let too_large = "redis.call('INCR', 'count') return ('a'):rep(1e9)";
    let replies = run(&[count, &long, count, too_large, "return nothing", count]);
    assert!(replies[3].contains("32 MiB of memory") && replies[4].contains("nothing"), "{replies:?}");
    assert_eq!([0, 1, 2, 5].map(|place| &replies[place]), ["201", "202", "203", "204"]);
}

#[test]
fn a_script_reaches_nothing_outside_and_leaves_nothing_behind() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    let names = "io os package require dofile loadfile debug newproxy getfenv setfenv print";
    for name in names.split(' ') {
        let refusal = client.eval(&format!("return {name}"));
        assert!(refusal.contains(&format!("nonexistent global variable '{name}'")), "{refusal}");
    }
    assert!(client.eval("\x1bLuaQ").starts_with("ERR Error compiling script"));
    assert!(client.eval("return loadstring('return io')()").contains("nonexistent global variable 'io'"));
    assert_eq!(client.eval("return type((loadstring(string.dump(function() end))))"), "nil");
    assert_eq!(
        client.eval("cjson.encode_number_precision(2) redis.setresp(3) return cjson.encode(0.125)"),
        "0.12"
    );
    assert_eq!(client.eval("return {cjson.encode(0.125), redis.call('GET', 'absent'), 1}"), "[0.125 nil 1]");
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
        (
            "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
            "2 seconds",
        ),
        (
            "local function f(n) for _ = 1, 2 do if n > 0 then coroutine.wrap(f)(n - 1) end end end f(60)",
            "2 seconds",
        ),
        ("load(function() while true do end end)", "2 seconds"),
        ("local code = ('a = 1 '):rep(2e4) while true do loadstring(code) end", "2 seconds"),
        ("local format = (' '):rep(1e3):rep(4e3) while true do struct.size(format) end", "2 seconds"),
        (
            "local all, many = {}, {('a'):rep(7000):byte(1, -1)}
            while true do
                local thread = coroutine.create(function(...) coroutine.yield() end)
                all[#all + 1] = thread
                coroutine.resume(thread, unpack(many))
            end",
            "32 MiB of memory",
        ),
        ("local t = {('a'):rep(1e6)} for i = 1, 14 do t = {t, t} end cmsgpack.pack(t)", "32 MiB of memory"),
        (
            "local s, t = ('a'):rep(1e6), {} for i = 1, 40 do t[i] = s end struct.pack(('s'):rep(40), unpack(t))",
            "32 MiB of memory",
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
        ("return cjson.decode(('['):rep(1e5))", "too many nested"),
        ("cjson.decode_max_depth(1e6) cjson.decode(('{\"a\":'):rep(1e5))", "too many nested"),
        ("cjson.encode_max_depth(1e6) local t = {} t.a = t cjson.encode(t)", "excessive nesting"),
        ("cmsgpack.unpack(('\\129\\161a'):rep(1e5))", "nests too deep"),
        ("cmsgpack.unpack(('\\161a'):rep(1e5))", "stack"),
        ("local function f() return coroutine.wrap(f)() end f()", "stack overflow"),
        ("local function f() assert(load(f)) end f()", "stack overflow"),
        ("assert(loadstring((' '):rep(2e5)))", "the limit"),
    ] {
        let refusal = client.eval(script);
        assert!(refusal.starts_with("ERR") && refusal.contains(cause), "{script}: {refusal}");
    }
}

#[test]
fn r9_scripts_have_the_libraries_and_types_of_redis() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    client.ask("HELLO 3");
    client.ask("HSET h f v");
    for (script, reply) in [
        ("return {{double = 2.5}, {big_number = '7'}, {set = {a = 1}}}", r#"*[,2.5, (7, ~[$"a"]]"#),
        ("redis.setresp(3) return {false, redis.call('HGETALL', 'h').map.f}", r#"*[#f, $"v"]"#),
        // The script gets the shape of RESP2, though its client speaks RESP3.
        ("return redis.call('HRANDFIELD', 'h', 1, 'WITHVALUES')", r#"*[$"f", $"v"]"#),
        ("return cjson.decode('1766649600123.4568') == 1766649600123.4568", ":1"),
        ("local t = cjson.decode('[NaN, \"\\1\"]') return {t[1] ~= t[1], t[2]}", r#"*[:1, $"\x01"]"#),
        ("return cmsgpack.unpack(cmsgpack.pack({1, {a = 'b'}}))[2].a", r#"$"b""#),
        ("return {struct.unpack('>Hc0', struct.pack('>Hc0', 2, 'id'))}", r#"*[$"id", :5]"#),
        ("return bit.bxor(bit.lshift(1, 31), -1)", ":2147483647"),
        ("return redis.pcall('NoSuch')", "-ERR Unknown Redis command called from script: 'NoSuch'"),
    ] {
        assert_eq!(format!("{:?}", client.call(&["EVAL", script, "0"])), reply, "{script}");
    }
}

#[test]
fn r9_a_scan_cursor_survives_as_a_number_and_one_of_the_first_release_still_works() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    client.eval("for i = 1, 300 do redis.call('SET', i, 1) end");
    let count = "local cursor, count = 0, 0
        repeat
            local page = redis.call('SCAN', tostring(cursor), 'COUNT', 1)
            cursor, count = tonumber(page[1]), count + #page[2]
        until cursor == 0
        return count";
    assert_eq!(client.eval(count), "300");
    let [former, present] = [40, 24].map(|bits| client.ask(&format!("SCAN {} COUNT 1000", 200u64 << bits)));
    assert!(former == present && former != "[0 []]", "{former} {present}");
}
