//! The next change of Raft's members, as a pure function of the intent and of who is there.

use std::collections::{BTreeMap, BTreeSet};

use super::types::ordinal_of;

/// Everything that the change depends on. The numbers are Raft's ids.
pub struct Situation {
    pub leader: u64,
    pub voters: BTreeSet<u64>,
    /// An earlier change stopped halfway, with two sets of voters.
    pub is_joint: bool,
    pub learners: BTreeSet<u64>,
    /// By ordinal: whether the intent wants that member to stay.
    pub stays: Vec<bool>,
    /// The cores that answer, and whether each has caught up.
    pub present: BTreeMap<u64, bool>,
}

#[derive(Debug, PartialEq)]
pub enum Change {
    AddLearner(u64),
    /// The others stay as learners, since they serve until they are stopped.
    SetVoters(BTreeSet<u64>),
    HandOver(u64),
    RemoveLearner(u64),
}

impl Situation {
    pub fn next_change(&self) -> Option<Change> {
        let wanted = self.wanted();
        let has_majority =
            wanted.iter().filter(|id| self.present.contains_key(id)).count() * 2 > wanted.len();
        let mut newcomers =
            self.present.keys().filter(|id| !self.voters.contains(id) && !self.learners.contains(id));
        if let Some(&id) = newcomers.next() {
            Some(Change::AddLearner(id))
        } else if (wanted == self.voters && !self.is_joint) || !has_majority {
            self.learners.iter().copied().find(|&id| self.is_gone(id)).map(Change::RemoveLearner)
        } else if wanted.contains(&self.leader) {
            Some(Change::SetVoters(wanted))
        } else {
            let heir = wanted.intersection(&self.voters).find(|id| self.present.get(id) == Some(&true));
            Some(heir.map_or_else(|| Change::SetVoters(&wanted | &self.voters), |&id| Change::HandOver(id)))
        }
    }

    /// For each member that stays: its core once that has caught up, and until then its present voter.
    fn wanted(&self) -> BTreeSet<u64> {
        let ready = self.present.iter().filter(|(_, is_ready)| **is_ready).map(|(id, _)| id);
        let by_ordinal = BTreeMap::from_iter(self.voters.iter().chain(ready).map(|&id| (ordinal_of(id), id)));
        by_ordinal.into_values().filter(|&id| self.stays.get(ordinal_of(id)) == Some(&true)).collect()
    }

    fn is_gone(&self, id: u64) -> bool {
        let is_replaced =
            self.present.keys().any(|&other| other != id && ordinal_of(other) == ordinal_of(id));
        is_replaced || ordinal_of(id) >= self.stays.len()
    }
}

#[cfg(test)]
mod tests {
    use super::Change::*;
    use super::*;

    /// Core 0 leads. Core 257 is ordinal 1 on a new disk.
    fn change(
        voters: &[u64],
        learners: &[u64],
        stays: &str,
        ready: &[u64],
        behind: &[u64],
    ) -> Option<Change> {
        let present =
            ready.iter().map(|&id| (id, true)).chain(behind.iter().map(|&id| (id, false))).collect();
        let [voters, learners] = [voters, learners].map(|ids| ids.iter().copied().collect());
        let stays = stays.chars().map(|it| it == '+').collect();
        Situation { leader: 0, voters, is_joint: false, learners, stays, present }.next_change()
    }

    #[test]
    fn a_new_core_votes_only_once_it_has_caught_up() {
        assert_eq!(change(&[0], &[], "++", &[0], &[1]), Some(AddLearner(1)));
        assert_eq!(change(&[0], &[1], "++", &[0], &[1]), None);
        assert_eq!(change(&[0], &[1], "++", &[0, 1], &[]), Some(SetVoters([0, 1].into())));
    }

    #[test]
    fn an_absent_core_keeps_its_vote_until_a_new_disk_replaces_it() {
        assert_eq!(change(&[0, 1, 2], &[], "+++", &[0, 2], &[]), None);
        assert_eq!(change(&[0, 1, 2], &[257], "+++", &[0, 2], &[257]), None);
        assert_eq!(change(&[0, 1, 2], &[257], "+++", &[0, 2, 257], &[]), Some(SetVoters([0, 2, 257].into())));
        assert_eq!(change(&[0, 257, 2], &[1], "+++", &[0, 2, 257], &[]), Some(RemoveLearner(1)));
    }

    #[test]
    fn a_shrink_keeps_a_majority_and_a_leader() {
        assert_eq!(change(&[0, 1, 2], &[], "++-", &[0, 2], &[]), None);
        assert_eq!(change(&[0, 1, 2], &[], "++-", &[0, 1], &[]), Some(SetVoters([0, 1].into())));
        assert_eq!(change(&[0, 1, 2], &[], "-++", &[0, 1, 2], &[]), Some(HandOver(1)));
        assert_eq!(change(&[0, 1], &[2], "++-", &[0, 1, 2], &[]), None);
        assert_eq!(change(&[0, 1], &[2], "++", &[0, 1], &[]), Some(RemoveLearner(2)));
    }
}
