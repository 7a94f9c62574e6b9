//! Bounds on size, age, memory and disk.

use gmu_engine::Freshness::Fresh;
use gmu_engine::limits::{MAX_TRANSACTION_AGE, MAX_TRANSACTION_KEYS, MAX_VALUE_BYTES};
use gmu_engine::{Attempt, Conditional, Error, Operation, Session};
use gmu_intent::Strategy;
use gmu_sim::{Client, Setup};

use crate::{key, millis, one_shot, put, quiet, scenario, seconds, setup, unchecked};

#[test]
fn s4_an_abandoned_reader_holds_no_memory_and_learns_that_it_is_too_old() {
    scenario(Setup { garbage_limit_bytes: 20_000, ..setup(1, Strategy::None) }, async |sim| {
        let [x, y] = &["x", "y"].map(|name| sim.key_on(name, &[0], 2));
        let (mut client, mut writer) = (Client::new(sim), Client::new(sim));
        writer.update(0, &[], &[x, y]).await.unwrap();
        let mut reader = client.begin(2, Fresh, Attempt::default()).await.unwrap();
        reader.get(&[y]).await.unwrap();
        for _ in 0..1000 {
            writer.update(0, &[], &[x]).await.unwrap();
            assert!(sim.health(0).unwrap().usage.garbage_bytes <= 20_000);
        }
        assert_eq!(reader.get(&[x]).await, Err(Error::TooOld));
        sim.sleep(seconds(46)).await;
        assert_eq!(sim.health(0).unwrap().usage.garbage_bytes, 0);
    });
}

#[test]
fn s5_full_memory_refuses_growth_and_nothing_else() {
    unchecked(Setup { data_limit_bytes: 10_000, ..setup(3, Strategy::None) }, async |sim| {
        let big = || vec![7; 4000];
        one_shot(sim, 0, vec![put("a", big()), put("b", big())]).await.unwrap();
        assert_eq!(one_shot(sim, 0, vec![put("c", big())]).await, Err(Error::MemoryFull));
        one_shot(sim, 0, vec![put("a", big()), Operation::Get(key("b"))]).await.unwrap();
        one_shot(sim, 0, vec![Operation::Delete(key("a"))]).await.unwrap();
        quiet(sim).await;
        one_shot(sim, 0, vec![put("c", big())]).await.unwrap();
    });
}

#[test]
fn s5_a_full_disk_refuses_puts_and_nothing_else() {
    unchecked(Setup::default(), async |sim| {
        one_shot(sim, 0, vec![put("a", "1"), put("b", "2")]).await.unwrap();
        sim.intend(|intent| intent.disk_full = true);
        sim.settled().await.unwrap();
        assert_eq!(one_shot(sim, 0, vec![put("c", "3")]).await, Err(Error::DiskFull));
        let executed =
            one_shot(sim, 0, vec![Operation::Delete(key("a")), Operation::Get(key("b"))]).await.unwrap();
        assert_eq!(executed.reads[0].as_ref().unwrap().value.bytes, "2");
    });
}

#[test]
fn sizes_are_refused_just_past_their_limits() {
    unchecked(Setup::default(), async |sim| {
        let largest = bytes::Bytes::from(vec![0; MAX_VALUE_BYTES]);
        let too_long = one_shot(sim, 0, vec![put("a", vec![0; MAX_VALUE_BYTES + 1])]).await;
        assert_eq!(too_long, Err(Error::ValueTooLarge(MAX_VALUE_BYTES + 1)));
        one_shot(sim, 0, vec![put("a", largest.clone())]).await.unwrap();
        let deletes = |count| (0..count).map(|number| Operation::Delete(key(&format!("{number}")))).collect();
        one_shot(sim, 0, deletes(MAX_TRANSACTION_KEYS)).await.unwrap();
        let mut both: Vec<_> = deletes(MAX_TRANSACTION_KEYS);
        both.extend(vec![Operation::Get(key("b")); MAX_TRANSACTION_KEYS]);
        one_shot(sim, 0, both).await.unwrap();
        let too_much = [
            vec![Operation::Get(key("b")); MAX_TRANSACTION_KEYS + 1],
            vec![put("a", largest.clone()), put("b", largest)],
            vec![Operation::Get(key("a")); 3],
            deletes(MAX_TRANSACTION_KEYS + 1),
        ];
        for operations in too_much {
            assert_eq!(one_shot(sim, 0, operations).await, Err(Error::TransactionTooLarge));
        }
    });
}

#[test]
fn a_transaction_past_its_age_cannot_commit() {
    scenario(Setup::default(), async |sim| {
        let mut client = Client::new(sim);
        let mut transaction = client.begin(0, Fresh, Attempt::default()).await.unwrap();
        transaction.put("x").unwrap();
        sim.sleep(MAX_TRANSACTION_AGE + millis(1)).await;
        assert_eq!(transaction.commit(None).await, Err(Error::TooOld));
    });
}

#[test]
fn a_session_of_another_cluster_is_refused() {
    let (mut session, read) = (Session::default(), Conditional::default());
    unchecked(Setup::default(), async |sim| {
        drop(read.run(&sim.host(0).unwrap(), Fresh, &mut session, None).await.unwrap())
    });
    unchecked(Setup { seed: 1, ..Setup::default() }, async |sim| {
        assert_eq!(read.run(&sim.host(0).unwrap(), Fresh, &mut session, None).await, Err(Error::BadSession));
    });
}

#[test]
fn r6_a_bulk_transaction_deletes_more_keys_and_bytes_than_it_could_read() {
    unchecked(setup(2, Strategy::None), async |sim| {
        let large = Vec::from_iter((0..12).map(|number| format!("large {number}")));
        for name in &large {
            one_shot(sim, 0, vec![put(name, vec![0; MAX_VALUE_BYTES])]).await.unwrap();
        }
        let absent = (0..2 * MAX_TRANSACTION_KEYS).map(|number| key(&number.to_string()));
        let keys = Vec::from_iter(large.iter().map(|name| key(name)).chain(absent));
        let retry = gmu_engine::Retry::new(&sim.host(0).unwrap(), gmu_engine::Freshness::Fresh);
        let mut transaction = retry.begin(&Default::default()).await.unwrap();
        transaction.allow_bulk();
        assert_eq!(
            transaction.which_exist(&keys).await.unwrap().iter().filter(|&&exists| exists).count(),
            12
        );
        keys.iter().try_for_each(|key| transaction.delete(key.clone())).unwrap();
        // The commit checks what was only probed.
        one_shot(sim, 1, vec![put("7", "v")]).await.unwrap();
        assert_eq!(transaction.commit(None).await, Err(Error::Conflict));

        let mut transaction = retry.begin(&Default::default()).await.unwrap();
        transaction.allow_bulk();
        let too_many = (0..=gmu_engine::limits::MAX_BULK_KEYS)
            .try_for_each(|it| transaction.delete(key(&it.to_string())));
        assert_eq!(too_many, Err(Error::TransactionTooLarge));
    });
}
