//! Merges a user's `podTemplate` over the operator's.
//!
//! Objects merge field by field. Lists of named things, such as containers, variables and volumes, merge item by
//! item, and the user's new items come last. Any other value is replaced.

use gmu_crds::PodTemplate;
use serde_json::{Value, json};

use crate::names::{Names, Tier};

/// The operator's labels stay, since it finds its pods by them.
pub fn apply(template: &mut Value, overlay: Option<&PodTemplate>, names: &Names, tier: Tier) {
    if let Some(PodTemplate(overlay)) = overlay {
        merge(template, overlay);
        merge(template, &json!({"metadata": {"labels": names.labels_of(tier)}}));
    }
}

fn merge(base: &mut Value, overlay: &Value) {
    match (base, overlay) {
        (Value::Object(fields), Value::Object(overlay)) => {
            overlay.iter().for_each(|(name, value)| merge(fields.entry(name).or_insert(Value::Null), value));
        }
        (Value::Array(items), Value::Array(overlay)) if overlay.iter().all(|item| key(item).is_some()) => {
            for new in overlay {
                match items.iter_mut().find(|item| key(item) == key(new)) {
                    Some(item) => merge(item, new),
                    None => items.push(new.clone()),
                }
            }
        }
        (base, overlay) => *base = overlay.clone(),
    }
}

/// One volume may be mounted in several places, so a mount goes by its path.
fn key(item: &Value) -> Option<&Value> {
    item.get("mountPath").or(item.get("name"))
}
