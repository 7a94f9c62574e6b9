//! Volumes that are emptied, and volumes that fill up.

use gmu_client::ErrorKind;
use serde_json::json;

use crate::harness::{Dataset, Load, Namespace, Processes, eventually, faults};

#[test]
fn o09_the_wiped_volume_of_the_first_member_refills() {
    let namespace = Namespace::shared("wipe-one");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 2000);
    let load = Load::start(&cluster);

    // The second wipe leaves some keys only where the first one's refill put them.
    for ordinal in [0, 1] {
        let processes = Processes::of(&cluster);
        faults::wipe(&cluster, &[ordinal]);
        processes.await_restart(&cluster, &[ordinal]);
        cluster.await_members(3);
        cluster.await_setting("/view/underReplicated", &json!(0));
    }
    load.finish("two volumes wiped in turn");
    dataset.assert_stored(&cluster);
}

#[test]
fn o09_lost_partitions_are_reported_and_not_served_until_the_loss_is_accepted() {
    let namespace = Namespace::shared("wipe-two");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 2000);

    faults::wipe(&cluster, &[0, 1]);
    let report = cluster.await_reason("Available", "PartitionsLost").message;
    let refusal = Dataset::read(&cluster.route_to(2)).err().expect("lost partitions are not served as empty");
    assert_eq!(refusal.kind(), ErrorKind::Unavailable, "{refusal}");

    let (_, advice) = report.split_once("spec.acceptDataLoss to ").expect("the report names the remedy");
    let epoch: u64 = advice.split(' ').next().unwrap().parse().unwrap();
    cluster.patch(json!({"acceptDataLoss": epoch})).succeeds();
    cluster.await_members(3);

    let survivors = Dataset::read(&cluster.route()).unwrap();
    assert_eq!(survivors.first_not_in(&dataset), None, "a surviving key has changed");
    // A third of the partitions were on the two wiped members.
    assert!((1100..1600).contains(&survivors.len()), "{} of 2000 keys are left", survivors.len());
    Load::start(&cluster).finish("after an accepted loss").assert_no_failure();
}

#[test]
fn o11_full_volumes_grow_when_the_size_is_raised() {
    let namespace = Namespace::shared("full");
    let cluster = namespace.start(json!({"storage": {"size": "32Mi", "storageClassName": "sized"}}));
    let mut dataset = Dataset::write(&cluster, 2000);

    let refusal = (0..64).find_map(|_| dataset.add_ballast(&cluster, 2 << 20).err());
    let refusal = refusal.expect("128 MiB were stored twice on three volumes of 32 MiB");
    assert_eq!(refusal.kind(), ErrorKind::Full, "{refusal}");

    cluster.patch(json!({"storage": {"size": "512Mi"}})).succeeds();
    cluster.await_members(3);
    let sizes = namespace.field("persistentvolumeclaims", "{.items[*].status.capacity.storage}");
    assert_eq!(sizes.unwrap(), "512Mi 512Mi 512Mi");

    eventually("writes to be taken again", || {
        dataset.add_ballast(&cluster, 32 << 20).map_err(|error| error.to_string())
    });
    dataset.assert_stored(&cluster);
}
