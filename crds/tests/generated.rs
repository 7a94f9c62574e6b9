//! The committed YAML must match the types. With `GMU_UPDATE` set, these tests write it instead.

use std::path::{Path, PathBuf};
use std::{env, fs};

use gmu_crds::{GmuCluster, GmuClusterSpec, backup_definition, definition};
use serde_json::{Value, json};

const HEADER: &str = "# Generated from the types in crds/src by manifests/generate. Do not edit.\n";

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn read_yaml(path: &Path) -> Value {
    serde_saphyr::from_str(&fs::read_to_string(path).unwrap()).unwrap()
}

fn assert_current(path: &str, expected: &Value) {
    let file = in_repository(path);
    if env::var_os("GMU_UPDATE").is_some() {
        fs::write(&file, HEADER.to_owned() + &serde_saphyr::to_string(expected).unwrap()).unwrap();
    }
    assert!(read_yaml(&file) == *expected, "{path} is out of date: run manifests/generate");
}

#[test]
fn the_definitions_are_current_everywhere_and_outlive_a_helm_release() {
    for mut definition in [definition(), backup_definition()] {
        let file = format!("{}.yaml", definition["spec"]["names"]["plural"].as_str().unwrap());
        assert_current(&format!("crds/{file}"), &definition);
        assert_current(&format!("manifests/{file}"), &definition);
        definition["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        assert_current(&format!("charts/gmu-operator/files/{file}"), &definition);
    }
}

#[test]
fn the_definition_fits_the_annotation_of_a_client_side_apply() {
    assert!(definition().to_string().len() < 256 << 10);
}

#[test]
fn the_schema_and_the_types_have_the_same_defaults() {
    let definition = definition();
    let spec = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    assert_eq!(spec.get("required"), None);
    let fields = spec["properties"].as_object().unwrap();
    let defaults: Value =
        fields.iter().filter_map(|(name, field)| Some((name, field.get("default")?.clone()))).collect();
    assert_eq!(defaults, json!(GmuClusterSpec::default()));
}

#[test]
fn the_example_clusters_use_only_known_fields() {
    for name in ["demo", "single-node", "production", "restore", "shared"] {
        let written = read_yaml(&in_repository(&format!("manifests/examples/{name}.yaml")));
        let parsed: GmuCluster = serde_json::from_value(written.clone()).unwrap();
        assert_kept(&written, &json!(parsed), name);
    }
}

fn assert_kept(written: &Value, parsed: &Value, path: &str) {
    match written.as_object() {
        Some(fields) => {
            fields.iter().for_each(|(key, value)| assert_kept(value, &parsed[key], &format!("{path}.{key}")));
        }
        None => assert_eq!(written, parsed, "at {path}"),
    }
}

#[test]
fn every_released_field_is_still_there() {
    for path in include_str!("released-fields.txt").lines() {
        let (kind, fields) = path.split_once('.').unwrap();
        let crd = json!(if kind == "GmuCluster" { definition() } else { backup_definition() });
        let root = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        let field = fields
            .split('.')
            .fold(root, |schema, name| &schema.get("items").unwrap_or(schema)["properties"][name]);
        assert!(field.is_object(), "{path} is gone");
    }
}
