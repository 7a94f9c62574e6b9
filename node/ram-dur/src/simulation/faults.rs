//! What goes wrong. Each fault lasts a while, and the next does not wait for it to end.

use gmu_host::Backend;

use super::cluster::{Cluster, listed, one_of};
use super::world::{CORES, Place, up_to, world};
use crate::backend::RamDur;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    PowerCut,
    PowerCutOfAll,
    Pause,
    Isolate,
    CutOneWay,
    CutBothWays,
    SlowDisk,
    ViewStoreDown,
    HandOver,
    Wipe,
    Grow,
    Shrink,
    ChangeOwners,
}

/// The kinds that one run has. Leaving some out makes the others meet more often.
pub fn some_kinds() -> Vec<Fault> {
    use Fault::*;
    let others = [
        Kill,
        PowerCutOfAll,
        Pause,
        Isolate,
        CutOneWay,
        CutBothWays,
        SlowDisk,
        ViewStoreDown,
        HandOver,
        Wipe,
        Grow,
        Shrink,
        ChangeOwners,
    ];
    others.into_iter().filter(|_| fastrand::bool()).chain([PowerCut]).collect()
}

impl Fault {
    pub fn strike(self, cluster: &mut Cluster) {
        let (members, cores) = (cluster.members(), cluster.cores());
        let leader = world(|world| cores.iter().copied().find(|&core| world.machines[core].is_leader()));
        let place = leader.filter(|_| fastrand::u8(..3) == 0).unwrap_or_else(|| one_of(&members));
        let (other, span) = (one_of(&members), up_to(one_of(&[200, 2000, 4000])));
        let until = world(|world| world.now + span);
        world(|world| {
            world.note(|| format!("{self:?} at {place} (other: {other}, leader: {leader:?}) for {span:?}"))
        });
        let cut = |links: &[(Place, Place)]| {
            world(|world| world.network.cuts.extend(links.iter().map(|&link| (link, until))))
        };
        match self {
            Self::Kill => cluster.crash(place, span),
            Self::PowerCut => {
                cluster.crash(place, span);
                world(|world| world.machines[place].disk.cut_power());
            }
            Self::PowerCutOfAll => {
                for core in cores {
                    cluster.crash(core, up_to(300));
                    world(|world| world.machines[core].disk.cut_power());
                }
            }
            Self::Pause => world(|world| world.machines[place].paused_until = until),
            Self::Isolate => members.iter().for_each(|&other| cut(&[(place, other), (other, place)])),
            Self::CutOneWay => cut(&[(place, other)]),
            Self::CutBothWays => cut(&[(place, other), (other, place)]),
            Self::SlowDisk => world(|world| world.machines[place].disk.is_slow ^= true),
            Self::ViewStoreDown => world(|world| world.views_down_until = until),
            Self::HandOver => {
                if let Some(member) = world(|world| world.machines[place].member.clone()) {
                    cluster.processes[&place].spawn(async move {
                        RamDur(member).retire().await;
                    });
                }
            }
            Self::ChangeOwners => {
                cluster.change_intent(|intent| intent.owners = one_of(&[None, Some(0), Some(1)]))
            }
            // One change of the cores at a time, so that a majority keeps its disks.
            Self::Wipe | Self::Grow | Self::Shrink if !cluster.is_whole() => {}
            Self::Wipe if cores.len() >= 3 => {
                world(|world| world.count("wipes"));
                cluster.wipe(place, span);
            }
            Self::Grow if cores.len() < CORES.len() => {
                world(|world| world.count("growths"));
                cluster.change_intent(|intent| intent.members.push(listed(cores.len())));
                cluster.wipe(cores.len(), up_to(500));
            }
            Self::Shrink if cores.len() > 1 => {
                world(|world| world.count("shrinks"));
                cluster.change_intent(|intent| intent.members[cores.len() - 1].draining = true);
            }
            Self::Wipe | Self::Grow | Self::Shrink => {}
        }
    }
}

/// Ends the faults that have no end of their own.
pub fn heal() {
    world(|world| {
        (world.network.loss, world.network.stragglers) = (0.0, 0.0);
        world.machines.iter_mut().for_each(|machine| machine.disk.is_slow = false);
    });
}
