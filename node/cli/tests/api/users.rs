//! Users that have only some databases. Each test tries every door to another's.

use gmu_client::{Access, Freshness};
use serde_json::json;

use crate::rig::guarded::{Guarded, token};
use crate::rig::resp::Resp;
use crate::rig::{gmu, run, until};

fn add_user(cluster: &Guarded, name: &str, role: &str, databases: &[u8]) {
    let user = json!({"role": role, "databases": databases, "tokens": [token(name)]});
    cluster.write(&format!("tokens/user.{name}"), user.to_string());
    for node in 0..3 {
        until("the node knows the user", || {
            cluster.resp(node).ask(&format!("AUTH {name} {}", token(name))) == "OK"
        });
    }
}

/// The user `shop` has database 1, and `bank` has database 2 with a secret in it.
fn two_teams() -> Guarded {
    let cluster = Guarded::start(&[]);
    add_user(&cluster, "shop", "read-write", &[1]);
    add_user(&cluster, "bank", "read-write", &[2]);
    assert_eq!(signed_in(&cluster, 0, "bank", 2).ask("SET secret gold"), "OK");
    cluster
}

fn signed_in(cluster: &Guarded, node: usize, name: &str, database: u8) -> Resp {
    let mut client = cluster.resp(node);
    assert_eq!(
        [format!("AUTH {name} {}", token(name)), format!("SELECT {database}")].map(|it| client.ask(&it)),
        ["OK"; 2]
    );
    client
}

#[test]
fn no_redis_command_or_script_reaches_another_database() {
    let cluster = two_teams();
    let (mut shop, mut bank) = (signed_in(&cluster, 0, "shop", 1), signed_in(&cluster, 0, "bank", 2));
    assert!(cluster.resp(0).ask(&format!("AUTH bank {}", token("shop"))).starts_with("WRONGPASS"));
    assert_eq!(shop.ask("SET k v"), "OK");
    for command in [
        "SELECT 2",
        "SELECT 0",
        "MOVE k 2",
        "SWAPDB 1 2",
        "COPY k k DB 2",
        "FLUSHALL",
        "SCRIPT FLUSH",
        "MONITOR",
        "SLOWLOG GET",
    ] {
        assert!(shop.ask(command).starts_with("NOPERM"), "{command}");
    }
    // A script with a key of its own runs in a round, on whichever node has that key.
    for key in 0..8 {
        let script = "redis.call('INCR', KEYS[1]) redis.call('SELECT', 2) return redis.call('GET', 'secret')";
        for _ in 0..2 {
            assert!(shop.call(&["EVAL", script, "1", &key.to_string()]).to_string().starts_with("NOPERM"));
        }
    }
    assert!(shop.eval("return redis.call('FLUSHALL')").starts_with("NOPERM"));
    assert!(["MULTI", "SELECT 2", "GET secret", "EXEC"].map(|it| shop.ask(it))[3].ends_with(" nil]"));
    let mut unselected = cluster.resp(1);
    unselected.ask(&format!("AUTH {}", token("shop")));
    for command in ["GET k", "KEYS *", "DBSIZE", "FLUSHDB", "WATCH k", "BLPOP k 1", "EVAL return 0"] {
        assert!(unselected.ask(command).contains("may not use database 0"), "{command}");
    }
    assert!(shop.ask("INFO").contains("db1:") && !shop.ask("INFO").contains("db2:"));
    assert!(!shop.ask("CLIENT LIST").contains("user=bank") && shop.ask("CLIENT LIST").contains("db=1 "));
    assert!(
        shop.ask(&format!("CLIENT TRACKING ON REDIRECT {}", bank.ask("CLIENT ID")))
            .contains("does not exist")
    );
    assert_eq!([shop.ask("FLUSHDB"), shop.ask("DBSIZE"), bank.ask("GET secret")], ["OK", "0", "gold"]);

    add_user(&cluster, "boss", "admin", &[1]);
    let mut boss = signed_in(&cluster, 0, "boss", 1);
    assert!(
        ["MONITOR", "SCRIPT FLUSH", "CONFIG SET slowlog-max-len 1"]
            .iter()
            .all(|it| boss.ask(it).starts_with("NOPERM"))
    );
    assert_eq!(
        [boss.ask("FLUSHALL"), boss.ask("CLIENT KILL USER bank"), bank.ask("GET secret")],
        ["OK", "0", "gold"]
    );
}

#[test]
fn no_message_notification_or_invalidation_of_another_database_arrives() {
    let cluster = two_teams();
    let (mut listener, mut tracker) = (signed_in(&cluster, 2, "shop", 1), signed_in(&cluster, 1, "shop", 1));
    let (mut shop, mut bank) = (signed_in(&cluster, 0, "shop", 1), signed_in(&cluster, 0, "bank", 2));
    assert_eq!(
        [listener.ask("PSUBSCRIBE *"), listener.ask("PSUBSCRIBE __keyevent@*")],
        ["[psubscribe * 1]", "[psubscribe __keyevent@* 2]"]
    );
    let mut banker = signed_in(&cluster, 1, "bank", 2);
    banker.ask("SUBSCRIBE news");
    assert_eq!(
        [shop.ask("PUBSUB CHANNELS"), bank.ask("PUBSUB CHANNELS"), bank.ask("PUBSUB NUMPAT")],
        ["[]", "[news]", "0"]
    );
    assert_eq!(
        [bank.ask("PUBLISH news gold"), bank.eval("return redis.call('PUBLISH', 'news', 'more')")],
        ["1", "1"]
    );
    assert_eq!(signed_in(&cluster, 0, "admin", 0).ask("PUBLISH news common"), "0");
    assert_eq!([shop.ask("PUBLISH news sale"), listener.hear()], ["1", "[pmessage * news sale]"]);

    // It may add to the classes of notifications, and take none from the others.
    assert_eq!(shop.ask("CONFIG SET notify-keyspace-events Ex"), "OK");
    assert_eq!(bank.ask("CONFIG GET notify-keyspace-events"), "[notify-keyspace-events AKE]");
    tracker.ask("HELLO 3");
    assert_eq!(tracker.ask("CLIENT TRACKING ON BCAST"), "OK");
    assert_eq!([bank.ask("SET hidden v"), shop.ask("SET own v")], ["OK", "OK"]);
    assert_eq!(listener.hear(), "[pmessage * __keyspace@1__:own set]");
    let first_named = std::iter::repeat_with(|| tracker.hear()).find(|push| push != "[invalidate nil]");
    assert_eq!(first_named.unwrap(), "[invalidate [own]]");

    add_user(&cluster, "bank", "read-write", &[3]);
    until("the database is taken away", || bank.ask("GET secret").starts_with("NOPERM"));
    assert_eq!([banker.hear(), banker.hear()], ["[message news gold]", "[message news more]"]);
    until("the other node knows", || {
        let mut client = cluster.resp(1);
        client.ask(&format!("AUTH {}", token("bank")));
        client.ask("SELECT 3") == "OK"
    });
    banker.tell("PING");
    assert!(banker.hear().starts_with("NOPERM"));
}

#[tokio::test]
async fn no_http_path_or_grpc_call_reaches_another_database() {
    let cluster = two_teams();
    let bearer = format!("Bearer {}", token("shop"));
    let send = |method, path: &str| cluster.http(0).send(method, path, &[("Authorization", &bearer)], b"{}");
    for (method, path) in [
        ("GET", "/v1/kv/secret"),
        ("PUT", "/v1/kv/secret"),
        ("GET", "/v1/kv"),
        ("GET", "/v1/watch"),
        ("POST", "/v1/txn"),
        ("GET", "/v1/txn/id"),
        ("GET", "/v1/top"),
    ] {
        ["", "?database=2"]
            .iter()
            .for_each(|query| send(method, &format!("{path}{query}")).assert_refused(403, "forbidden"));
    }
    send("GET", "/v1/kv/secret?database=1&database=2").assert_refused(400, "bad_request");
    assert_eq!([send("PUT", "/v1/kv/k?database=1").status, send("GET", "/v1/status").status], [204, 200]);

    let client = cluster.client(0, Access::default().token(token("shop"))).await;
    let (own, other) = (client.with_database(1).await.unwrap(), client.with_database(2).await.unwrap());
    let cached = other.with_freshness(Freshness::Cached).with_cache(1 << 20);
    let mut watch = own.watch("", None).await.unwrap();
    for code in [
        other.get("secret").await.map(drop),
        other.watch("", None).await.map(drop),
        other.transact(|tx| async move { tx.get("secret").await }).await.map(drop),
        other.scan("").await.map(drop),
        client.get("k").await.map(drop),
        cached.get("secret").await.map(drop),
    ] {
        assert_eq!(code.unwrap_err().code(), "forbidden");
    }
    signed_in(&cluster, 0, "bank", 2).ask("SET hidden v");
    own.put("own", "v").await.unwrap();
    let changes = crate::watches::next_changes(&mut watch).await;
    assert_eq!(Vec::from_iter(changes.iter().map(|change| &change.key[..])), [b"own"]);
    assert!(!cached.cache_status().unwrap().ready);

    let (place, endpoint) = (cluster.path("backup"), cluster.address(0, 0));
    for arguments in [&["backup", place.to_str().unwrap()][..], &["top"]] {
        let ran =
            run(gmu().args(arguments).args(["--endpoint", &endpoint]).env("GMU_TOKEN", token("shop")), b"");
        assert!(ran.code != Some(0) && ran.stderr.contains("only some of its databases"), "{}", ran.stderr);
    }
}
