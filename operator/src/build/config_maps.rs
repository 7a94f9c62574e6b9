//! The two ConfigMaps: the operator's intent and the nodes' view.

use gmu_intent::Intent;
use serde_json::{Value, json};

use crate::desired::Desired;
use crate::digest;
use crate::names::{INTENT_KEY, annotation};
use crate::plan::intent_text;

pub fn intent(desired: &Desired, intent: &Intent) -> Value {
    let text = intent_text(intent);
    json!({
        "metadata": {"annotations": {
            annotation::INTENT: digest::of_text(&text),
            annotation::DEFAULT_IMAGE: json!(desired.default_image).to_string(),
        }},
        "data": {INTENT_KEY: text},
    })
}

/// The data belongs to the nodes. An apply that does not mention it leaves it alone.
pub fn view() -> Value {
    json!({})
}
