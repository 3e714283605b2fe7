//! The CustomResourceDefinition.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::HashRing;

pub(crate) fn definition() -> Value {
    let mut crd = json!(HashRing::crd());
    let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    // Without this, `helm --wait` and Flux take a HashRing that has no status yet for a ready one.
    schema["properties"]["status"]["default"] = json!({"observedGeneration": -1});
    tidy(schema);
    crd
}

/// An absent field is enough; allowing `null` as well would only trip up the CEL rules.
fn tidy(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else {
        return;
    };
    schema.remove("nullable");
    if let Some(Value::Array(choices)) = schema.get_mut("enum") {
        choices.retain(|choice| !choice.is_null());
    }
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        properties.values_mut().for_each(tidy);
    }
    schema.get_mut("items").into_iter().for_each(tidy);
}
