//! Writes `docs/kvcluster.md` from the CRD.

use serde_json::Value;

/// Kubernetes' own types, which its reference describes.
const FOREIGN: [&str; 8] = [
    "affinity",
    "clients",
    "conditions",
    "imagePullSecrets",
    "resources",
    "securityContext",
    "tolerations",
    "topologySpreadConstraints",
];

const INTRODUCTION: &str = "\
# KvCluster

Generated from `operator/src/crd/` by `make generate`. `kubectl explain kvcluster.spec` shows the same.

```yaml
apiVersion: understudy.dev/v1alpha1
kind: KvCluster   # short name: kvc
metadata:
  name: demo
spec: {}          # every field has a default
```

Sizes are Kubernetes quantities (`64Mi`, `10Gi`). Durations are whole numbers of `ms`, `s`, `m` or `h` (`1m30s`).
`manifests/` has examples, and [operations.md](operations.md) says what each change does to a running cluster.
";

pub fn reference() -> String {
    let crd = super::definition();
    let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let (spec, status) = (fields("", &schema["properties"]["spec"]), fields("", &schema["properties"]["status"]));
    let mut page =
        format!("{INTRODUCTION}\n## spec\n\n| Field | Type | Default | Meaning |\n| --- | --- | --- | --- |\n");
    for (path, field) in spec {
        page += &format!("| `{path}` | {} | {} | {} |\n", type_of(field), default_of(field), meaning_of(field));
    }
    page += "\n## status\n\n| Field | Type | Meaning |\n| --- | --- | --- |\n";
    for (path, field) in status {
        page += &format!("| `{path}` | {} | {} |\n", type_of(field), meaning_of(field));
    }
    page
}

fn fields<'a>(prefix: &str, schema: &'a Value) -> Vec<(String, &'a Value)> {
    let mut found = Vec::new();
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{prefix}{name}");
        found.push((path.clone(), field));
        if !FOREIGN.contains(&name.as_str()) && path != "zookeeper.pod" {
            found.extend(fields(&format!("{path}."), field));
            found.extend(fields(&format!("{path}[]."), &field["items"]));
        }
    }
    found
}

fn type_of(field: &Value) -> String {
    match field["enum"].as_array() {
        Some(choices) => choices.iter().filter(|choice| !choice.is_null()).map(code).collect::<Vec<_>>().join(", "),
        None => field["type"].as_str().unwrap_or_default().to_owned(),
    }
}

fn default_of(field: &Value) -> String {
    match &field["default"] {
        Value::Null | Value::Array(_) | Value::Object(_) => String::new(),
        scalar => code(scalar),
    }
}

fn meaning_of(field: &Value) -> String {
    field["description"].as_str().unwrap_or_default().replace('\n', " ")
}

fn code(value: &Value) -> String {
    value.as_str().map_or_else(|| format!("`{value}`"), |text| format!("`{text}`"))
}
