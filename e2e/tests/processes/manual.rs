//! What `docs/http-api.md` and `--help` say. The examples in curl and Python are run by `make test-extras`.

use anyhow::{Context, Result};
use serde_json::Value;
use understudy_cluster::api::{
    DEFAULT_PAGE_KEYS, MAX_BATCH_OPERATIONS, MAX_BODY_BYTES, MAX_KEY_BYTES, MAX_PAGE_KEYS, MAX_TTL_SECONDS,
    MAX_VALUE_BYTES, code,
};
use understudy_e2e::{Node, process::run};

const MANUAL: &str = include_str!("../../../docs/http-api.md");

/// The rest of the table row that begins with this cell.
fn row(first_cell: &str) -> Result<&'static str> {
    let start = format!("| {first_cell} |");
    MANUAL.lines().find_map(|line| line.strip_prefix(&start)).with_context(|| format!("no row for {first_cell}"))
}

#[tokio::test]
async fn the_rust_example_runs_as_written() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let (url, token) = (format!("http://{}", node.address()), "unchecked");

    use understudy_client::Client;

    let client = Client::builder().endpoint(url).token(token).build()?;
    client.put("user/9", "Edsger").await?;
    let name = client.get("user/9").await?.map(|item| item.json::<String>()).transpose()?;
    assert_eq!(name.as_deref(), Some("Edsger"));

    let (_, rest) = MANUAL.split_once("```rust\n").context("the manual has no Rust")?;
    let (example, _) = rest.split_once("```").context("the example has no end")?;
    assert!(include_str!("manual.rs").replace("\n    ", "\n").contains(example), "the lines above are not {example}");
    Ok(())
}

#[test]
fn the_table_of_limits_has_those_of_the_code() -> Result<()> {
    for (name, limit) in [
        ("Key", format!(" 1 to {MAX_KEY_BYTES} bytes")),
        ("Value", format!(" {} MiB", MAX_VALUE_BYTES >> 20)),
        ("Body", format!(" {} MiB", MAX_BODY_BYTES >> 20)),
        ("Batch", format!(" {MAX_BATCH_OPERATIONS} operations")),
        ("Page", format!(" {MAX_PAGE_KEYS} keys; {DEFAULT_PAGE_KEYS} by default")),
        ("Expiry by `ttl`", format!(" 1 second to {} years", MAX_TTL_SECONDS / (365 * 86_400))),
    ] {
        assert!(row(name)?.replace(',', "").starts_with(&limit), "{name} should be{limit}");
    }
    Ok(())
}

#[tokio::test]
async fn the_tables_have_every_operation_and_every_error() -> Result<()> {
    let document: Value = Node::alone(&[]).await?.fetch("/openapi.json").await?;
    for (path, operations) in document["paths"].as_object().context("no paths")? {
        for method in operations.as_object().context("no operations")?.keys() {
            row(&format!("`{} {path}`", method.to_uppercase()))?;
        }
    }
    let source = include_str!("../../../cluster/src/api/code.rs");
    let codes: Vec<_> = source.split('"').skip(1).step_by(2).collect();
    assert!(codes.contains(&code::DISK_FULL), "{codes:?}");
    for name in codes {
        assert!(row(&format!("`{name}`"))?.starts_with(&format!(" {} |", code::status(name))), "{name}");
    }
    Ok(())
}

#[tokio::test]
async fn every_program_has_a_version_and_help_with_examples() -> Result<()> {
    for program in ["kv-node", "kv-operator", "kvctl", "kubectl-kv"] {
        let version = String::from_utf8(run(program, ["--version"]).await?.stdout)?;
        assert_eq!(version, format!("{program} {}\n", env!("CARGO_PKG_VERSION")));
        let help = String::from_utf8(run(program, ["--help"]).await?.stdout)?;
        let (_, examples) = help.split_once("Examples:").with_context(|| format!("{program} has none"))?;
        assert!(examples.contains(&program.replace("kubectl-", "kubectl ")), "{help}");
    }
    Ok(())
}
