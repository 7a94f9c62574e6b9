//! Writes a stream as Redis 7.0 does. Entries go out node by node, and the groups are held until the end.

use std::collections::BTreeMap;

use gmu_proto::stream::{Id, Record};

use super::listpack::{Listpack, Servers};
use super::output::{push_number, push_string};
use crate::Error;
use crate::codes::ENTRY_HAS_NODES_FIELDS;

/// Redis's own defaults.
const NODE_ENTRIES: i64 = 100;
const NODE_BYTES: usize = 4096;
const OUT_OF_ORDER: Error = Error::Damaged("a stream's form names a group or a consumer before it has it");

#[derive(Default)]
pub struct Stream {
    pub servers: Servers,
    /// Only those servers can read it.
    pub is_disputed: bool,
    node: Option<Node>,
    nodes: u64,
    length: u64,
    first_id: Option<Id>,
    last_id: Id,
    last_deleted_id: Id,
    added: u64,
    groups: BTreeMap<Vec<u8>, Group>,
}

/// It takes its id and its names of fields from its first entry.
struct Node {
    id: Id,
    names: Vec<Vec<u8>>,
    length: i64,
    entries: Listpack,
}

#[derive(Default)]
struct Group {
    last_id: Id,
    read: Option<u64>,
    /// The last delivery of each, and their number.
    pending: BTreeMap<Id, (u64, u64)>,
    /// When each was last seen, and its pending entries.
    consumers: BTreeMap<Vec<u8>, (u64, Vec<Id>)>,
}

fn raw((millis, sequence): Id) -> [u8; 16] {
    (u128::from(millis) << 64 | u128::from(sequence)).to_be_bytes()
}

fn push_id(output: &mut Vec<u8>, (millis, sequence): Id) {
    push_number(output, millis);
    push_number(output, sequence);
}

impl Stream {
    pub fn add(&mut self, record: Record<'_>, output: &mut Vec<u8>) -> Result<(), Error> {
        match record {
            Record::Entry { id, fields } => {
                if self.node.as_ref().is_some_and(Node::is_full) {
                    self.end_node(output);
                }
                self.node.get_or_insert_with(|| Node::new(id, &fields, self.servers)).add(id, &fields);
                self.is_disputed |= fields.iter().any(|text| Servers::disagree_on(text));
                self.first_id.get_or_insert(id);
                (self.length, self.added, self.last_id) = (self.length + 1, self.added.saturating_add(1), id);
            }
            Record::Counters { last_id, last_deleted_id, added } => {
                (self.last_id, self.last_deleted_id, self.added) = (last_id, last_deleted_id, added);
            }
            Record::Group { name, last_id, read } => {
                let group = self.groups.entry(name.into()).or_default();
                (group.last_id, group.read) = (last_id, read);
            }
            Record::Consumer { group, name, seen_unix_millis } => {
                let group = self.groups.get_mut(group).ok_or(OUT_OF_ORDER)?;
                group.consumers.entry(name.into()).or_default().0 = seen_unix_millis;
            }
            Record::Pending { group, id, consumer, delivered_unix_millis, deliveries } => {
                let group = self.groups.get_mut(group).ok_or(OUT_OF_ORDER)?;
                let (_, owned) = group.consumers.get_mut(consumer).ok_or(OUT_OF_ORDER)?;
                if group.pending.insert(id, (delivered_unix_millis, deliveries)).is_none() {
                    owned.push(id);
                }
            }
        }
        Ok(())
    }

    fn end_node(&mut self, output: &mut Vec<u8>) {
        let Some(node) = self.node.take() else { return };
        let mut head = Listpack::new(self.servers);
        // The live entries, the deleted ones and the names, which a zero ends.
        [node.length, 0, node.names.len() as i64].into_iter().for_each(|count| head.push_integer(count));
        node.names.iter().for_each(|name| head.push_text(name));
        head.push_integer(0);
        push_string(output, &raw(node.id));
        push_string(output, &head.finish_with(&node.entries));
        self.nodes += 1;
    }

    /// Gives the number of nodes, which must stand before them.
    pub fn finish(mut self, output: &mut Vec<u8>) -> u64 {
        self.end_node(output);
        push_number(output, self.length);
        for id in [self.last_id, self.first_id.unwrap_or_default(), self.last_deleted_id] {
            push_id(output, id);
        }
        push_number(output, self.added);
        push_number(output, self.groups.len() as u64);
        self.groups.iter().for_each(|(name, group)| group.push_to(name, output));
        self.nodes
    }
}

impl Node {
    fn new(id: Id, fields: &[&[u8]], servers: Servers) -> Self {
        let names = fields.iter().step_by(2).map(|name| name.to_vec()).collect();
        Self { id, names, length: 0, entries: Listpack::new(servers) }
    }

    fn is_full(&self) -> bool {
        self.length == NODE_ENTRIES || self.entries.bytes() >= NODE_BYTES
    }

    fn add(&mut self, id: Id, fields: &[&[u8]]) {
        let shares_names = fields.iter().step_by(2).eq(&self.names);
        let (entries, pairs) = (&mut self.entries, fields.len() as i64 / 2);
        entries.push_integer(if shares_names { ENTRY_HAS_NODES_FIELDS } else { 0 });
        entries.push_integer(id.0.wrapping_sub(self.id.0) as i64);
        entries.push_integer(id.1.wrapping_sub(self.id.1) as i64);
        // An entry ends with the number of its other items.
        if shares_names {
            fields.iter().skip(1).step_by(2).for_each(|value| entries.push_text(value));
            entries.push_integer(3 + pairs);
        } else {
            entries.push_integer(pairs);
            fields.iter().for_each(|text| entries.push_text(text));
            entries.push_integer(4 + 2 * pairs);
        }
        self.length += 1;
    }
}

impl Group {
    fn push_to(&self, name: &[u8], output: &mut Vec<u8>) {
        push_string(output, name);
        push_id(output, self.last_id);
        push_number(output, self.read.unwrap_or(u64::MAX));
        push_number(output, self.pending.len() as u64);
        for (&id, &(delivered_unix_millis, deliveries)) in &self.pending {
            output.extend(raw(id));
            output.extend(delivered_unix_millis.to_le_bytes());
            push_number(output, deliveries);
        }
        push_number(output, self.consumers.len() as u64);
        for (name, (seen_unix_millis, owned)) in &self.consumers {
            push_string(output, name);
            output.extend(seen_unix_millis.to_le_bytes());
            push_number(output, owned.len() as u64);
            output.extend(owned.iter().flat_map(|&id| raw(id)));
        }
    }
}
