//! The alerts, the dashboard and what scrapes their metrics.

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::files::{items, of_kind, render, text};
use crate::harness::Cluster;
use crate::rings::{create_ring, ready_ring};
use crate::support::process::run;
use crate::support::tools::{in_checkout, program};
use crate::support::{eventually, get};

fn monitoring_objects() -> Vec<Value> {
    let parts = [
        "serviceMonitor",
        "sidecarPodMonitor",
        "prometheusRule",
        "dashboard",
    ];
    let values = parts.map(|part| format!("metrics.{part}.enabled=true"));
    render(&values.join(",")).expect("the chart renders")
}

fn alert_rules(objects: &[Value]) -> &Value {
    &of_kind(objects, "PrometheusRule")[0]["spec"]
}

fn dashboard(objects: &[Value]) -> Value {
    let json = text(&of_kind(objects, "ConfigMap")[0]["data"]["hashring.json"]);
    serde_json::from_str(json).expect("the dashboard is JSON")
}

/// Every `expr`, at any depth.
fn queries(value: &Value) -> Vec<&str> {
    match value {
        Value::Object(fields) if fields.contains_key("expr") => vec![text(&fields["expr"])],
        Value::Object(fields) => fields.values().flat_map(queries).collect(),
        _ => items(value).iter().flat_map(queries).collect(),
    }
}

/// The metrics of ours in a query, each with the `label="value"` pairs that it must have.
fn selectors(query: &str) -> Vec<(&str, Vec<&str>)> {
    let selector = |(start, _)| {
        let rest: &str = &query[start..];
        let end = rest.find(|c: char| c != '_' && !c.is_ascii_alphanumeric());
        let (name, rest) = rest.split_at(end.unwrap_or(rest.len()));
        let matchers = rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let matchers = matchers.map_or("", |(matchers, _)| matchers).split(", ");
        (name, matchers.filter(|pair| pair.contains("=\"")).collect())
    };
    query.match_indices("hashring_").map(selector).collect()
}

fn check_rules(rules: &Value) {
    let file = NamedTempFile::new().expect("a temporary file");
    std::fs::write(&file, rules.to_string()).expect("the rules are written");
    run(program("promtool")
        .args(["check", "rules", "--lint-fatal"])
        .arg(file.path()));
}

#[test]
fn promtool_accepts_the_alerts_and_the_dashboard_queries() {
    let objects = monitoring_objects();
    check_rules(alert_rules(&objects));

    let dashboard = dashboard(&objects);
    let as_rule = |(index, query): (usize, &&str)| json!({"record": format!("query_{index}"), "expr": query.replace("$__rate_interval", "5m")});
    let rules: Vec<_> = queries(&dashboard)
        .iter()
        .enumerate()
        .map(as_rule)
        .collect();
    assert!(!rules.is_empty());
    check_rules(&json!({"groups": [{"name": "dashboard", "rules": rules}]}));
}

#[test]
fn alerts_fire_on_trouble_and_not_on_progress() {
    let scenarios = in_checkout("tests/chart/alerts.test.yaml");
    run(program("promtool").args(["test", "rules"]).arg(scenarios));
}

#[test]
fn the_service_monitor_selects_the_metrics_service() {
    let objects = monitoring_objects();
    let monitor = &of_kind(&objects, "ServiceMonitor")[0]["spec"];
    let service = of_kind(&objects, "Service")[0];
    for (label, value) in monitor["selector"]["matchLabels"]
        .as_object()
        .expect("labels")
    {
        assert_eq!(service["metadata"]["labels"][label], *value);
    }
    assert_eq!(
        monitor["endpoints"][0]["port"],
        service["spec"]["ports"][0]["name"]
    );
}

/// Error counters must be there at zero too: `increase` misses a series' first increment.
#[test]
fn every_series_that_the_alerts_and_the_dashboard_name_is_exported() {
    let objects = monitoring_objects();
    let dashboard = dashboard(&objects);
    let all_queries = [queries(alert_rules(&objects)), queries(&dashboard)].concat();
    let wanted: Vec<_> = all_queries.into_iter().flat_map(selectors).collect();
    assert!(wanted.contains(&("hashring_ring_condition", vec![r#"condition="Stalled""#])));

    let cluster = Cluster::start();
    let namespace = cluster.namespace("shop");
    let operator = cluster.operator();
    create_ring(&namespace);
    ready_ring(&namespace, "cache", 3);
    let sidecar = namespace.sidecar("cache", &[]);

    eventually("every series", || {
        let scrape = |address| get(&format!("http://{address}/metrics")).1;
        let exported = scrape(operator.address("admin")) + &scrape(sidecar.address("admin"));
        let is_exported = |(name, labels): &&(&str, Vec<&str>)| {
            exported.lines().any(|line| {
                line.split(['{', ' ']).next() == Some(name)
                    && labels.iter().all(|label| line.contains(label))
            })
        };
        let missing: Vec<_> = wanted
            .iter()
            .filter(|series| !is_exported(series))
            .collect();
        missing
            .is_empty()
            .then_some(())
            .ok_or(format!("none of {missing:?}"))
    });
}
