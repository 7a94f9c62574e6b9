//! Libraries of functions: where they are kept, whose they are, and their bounds.

use rustix::process::Signal;
use tempfile::TempDir;

use crate::rig::guarded::{Guarded, token};
use crate::rig::resp::Resp;
use crate::rig::{Cluster, until};

/// Loads the library `shop`, whose function `f` has this body.
fn load(client: &mut Resp, body: &str) -> String {
    let code = format!("#!lua name=shop\nredis.register_function('f', function(keys) {body} end)");
    client.call(&["FUNCTION", "LOAD", "REPLACE", &code]).to_string()
}

#[test]
fn a_library_is_on_all_nodes_after_a_restart_and_in_a_backup() {
    let (mut old, new, folder) =
        (Cluster::start(&["--durability", "sync"]), Cluster::single(), TempDir::new().unwrap());
    for step in [1, 10] {
        assert_eq!(
            load(&mut old.node(0).resp(), &format!("return redis.call('INCRBY', keys[1], {step})")),
            "shop"
        );
        for (count, node) in (1..).zip(old.nodes()) {
            assert_eq!(node.resp().ask(&format!("FCALL f 1 by-{step}")), (count * step).to_string());
        }
    }
    old.stop(Signal::INT);
    old.resume(&[]);
    assert_eq!(old.node(2).resp().ask("FCALL f 1 by-10"), "40");

    let place = folder.path().to_str().unwrap();
    old.node(1).gmu(&["backup", place]).text();
    new.node(0).gmu(&["restore", place]).text();
    let mut client = new.node(0).resp();
    assert_eq!(client.ask("FCALL f 1 by-10"), "50");
    assert_eq!(client.ask("FLUSHALL"), "OK");
    assert_eq!(client.ask("FCALL f 1 by-10"), "10");
}

#[test]
fn a_confined_user_reaches_only_its_own_libraries_and_databases() {
    let cluster = Guarded::start(&[]);
    for (name, databases) in [("red", "[1, 2]"), ("blue", "[3]")] {
        let user =
            format!(r#"{{"role": "read-write", "databases": {databases}, "tokens": ["{}"]}}"#, token(name));
        cluster.write(&format!("tokens/user.{name}"), user);
    }
    let users = [("red", 1), ("blue", 3), ("read-write", 1), ("read-only", 0)];
    let [mut red, mut blue, mut writer, mut reader] = users.map(|(name, database)| {
        let mut client = cluster.resp(0);
        until("the node knows the user", || client.ask(&format!("AUTH {}", token(name))) == "OK");
        assert_eq!(client.ask(&format!("SELECT {database}")), "OK");
        client
    });
    assert_eq!(load(&mut red, "return 'red'"), "shop");
    for other in [&mut blue, &mut writer] {
        assert_eq!(other.ask("FUNCTION LIST"), "[]");
        assert_eq!(other.ask("FCALL f 0"), "ERR Function not found");
        assert_eq!(other.ask("FUNCTION DELETE shop"), "ERR Library not found");
        assert_eq!(load(other, "return redis.call('SET', 'k', 'v')"), "shop");
    }
    assert_eq!(blue.ask("FUNCTION FLUSH"), "OK");
    assert_eq!([red.ask("FCALL f 1 k"), writer.ask("FCALL f 1 k")], ["red", "OK"]);
    assert_eq!(red.ask("SWAPDB 1 2"), "OK");
    for refusal in [
        red.ask("SWAPDB 1 3"),
        writer.ask("SWAPDB 1 2"),
        writer.ask("FUNCTION FLUSH"),
        load(&mut reader, "return 1"),
        reader.ask("FUNCTION DELETE shop"),
        reader.ask("FCALL f 0"),
    ] {
        assert!(refusal.starts_with("NOPERM"), "{refusal}");
    }
}

#[test]
fn a_library_is_bounded_and_no_call_leaves_anything_for_the_next() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    for (code, cause) in [
        ("while true do end", "ran for more than 2 seconds"),
        ("local text = 'x' while true do text = text .. text end", "more than 32 MiB"),
        (
            "for n = 1, 1001 do redis.register_function('f' .. n, function() end) end",
            "at most 1000 functions",
        ),
        (&" ".repeat(128 << 10), "the limit is 131072"),
    ] {
        let refusal = client.call(&["FUNCTION", "LOAD", &format!("#!lua name=big\n{code}")]).to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert_eq!(client.ask("FUNCTION LIST"), "[]");

    let counting = "#!lua name=counting
        local calls, register = 0, redis.register_function
        register('count', function() calls = calls + 1 return calls end)
        register('late', function() register('later', function() end) end)";
    assert_eq!(client.call(&["FUNCTION", "LOAD", counting]).to_string(), "counting");
    assert_eq!([client.ask("FCALL count 0"), client.ask("FCALL count 0")], ["1", "1"]);
    assert!(client.ask("FCALL late 0").starts_with("ERR"));
    assert_eq!(client.eval("return {#KEYS, string.upper('a')}"), "[0 A]");
}
