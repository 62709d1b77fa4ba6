//! `kvctl export` and `kvctl import`. The forms that files come in are tested beside the parsers.

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use serde_json::{Value as Json, json};
use understudy_client::Value;
use understudy_e2e::{
    Node,
    port::Port,
    process::{Process, program},
    scratch::Scratch,
};

use super::{
    Kvctl, client_of, exit, noise,
    tap::{Tap, Then},
};

/// A table with `rows` rows; row `n` is on line `n + 2`.
fn table(rows: usize) -> String {
    (0..rows).fold("key,value\n".into(), |table, row| table + &format!("k{row:04},{row:04}\n"))
}

#[tokio::test]
async fn export_and_import_carry_every_value_and_expiry() -> Result<()> {
    let source = Node::alone(&[]).await?;
    let target = Node::started(&source.scratch, "target").await?;
    let (from, to) = (client_of(source.address())?, client_of(target.address())?);
    let texts =
        ["null", "\"007\"", "1.10e400", "{\"b\": 1, \"a\": \"\\n\u{2028}\"}"].map(|json| Value::Json(json.into()));
    let bytes = [vec![], b"\"looks like JSON\"".into(), noise(1, 3 << 20)].map(|bytes| Value::Raw(bytes.into()));
    for (index, value) in texts.into_iter().chain(bytes).enumerate() {
        from.put_value(format!(" odd\n\"key\" {index}"), value.clone()).await?;
        from.put_value(format!("expiring/{index}"), value).ttl(Duration::from_secs(3600)).await?;
    }
    from.delete("deleted").await?;

    assert_eq!(Kvctl::at(&source).json("export all.jsonl").await?["records"], 14);
    assert_eq!(Kvctl::at(&target).json("import all.jsonl").await?["stored"], 14);
    let keys = from.list("").all().await?;
    assert_eq!(to.list("").all().await?, keys);
    for key in keys {
        let [original, copy] =
            [from.get(&key).await?, to.get(&key).await?].map(|item| item.map(|item| (item.value, item.expires_at)));
        assert_eq!(copy, original, "{key:?}");
    }

    from.put_value("pretty", Value::Json("{\r\n  \"a\": [\n 1\n]}".into())).await?;
    assert_eq!(
        Kvctl::at(&source).text("export --prefix pretty").await?,
        "{\"key\":\"pretty\",\"value\":{\"a\":[1]}}\n"
    );
    Ok(())
}

#[tokio::test]
async fn a_dry_run_or_a_faulty_file_stores_nothing() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    let checked = kvctl.fed(table(1500)).json("import --dry-run").await?;
    assert_eq!([&checked["records"], &checked["stored"]], [1500, 0]);
    assert_eq!(checked["preview"][7], json!({ "key": "k0007", "value": "0007" }));

    fs::write(kvctl.path("faulty.csv"), table(1500) + "late,1,5\n")?;
    let run = kvctl.fails("import faulty.csv", exit::BAD_DATA, "faulty.csv: line 1502").await?;
    assert!(run.stderr.contains("nothing was stored"), "{run}");
    assert_eq!(kvctl.text("list").await?, "");
    Ok(())
}

#[tokio::test]
async fn the_last_of_a_repeated_key_wins_and_an_expired_record_replaces_nothing() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("live", "kept").await?;
    let content = "Report\r\nKey;Value;Expires at\r\nk;1;\r\nk;007;\r\nlive;x;2001-01-01T00:00:00Z\r\n";
    let said = Kvctl::at(&node).fed(content).text("import").await?;
    assert_eq!(said, "Stored 2 records, leaving out 1 that had expired\n");
    assert_eq!([node.get("k").await?, node.get("live").await?], [Some(json!("007")), Some(json!("kept"))]);
    Ok(())
}

#[tokio::test]
async fn whatever_is_passed_over_or_looks_odd_is_pointed_out() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "unstarted")?;
    let checked = Kvctl::at(&node).fed("Stock\nkey,value,owner\na,1,me\nTotal,1,\n").json("import --dry-run").await?;
    let notes = json!([
        "Skipped 1 line of text above the header on line 2",
        "Ignored columns: \"owner\"",
        "Line 4 may be a row of totals; it is read as the key \"Total\"",
    ]);
    assert_eq!(checked["notes"], notes);
    Ok(())
}

#[tokio::test]
async fn a_table_as_excel_saves_it_is_stored_once_its_code_page_is_named() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node).fed(b"key;value\r\ncaf\xe9;5 \x80\r\n");
    kvctl.fails("import", exit::BAD_DATA, "line 2: this is not valid UTF-8").await?;
    assert_eq!(kvctl.text("list").await?, "");
    kvctl.text("import --encoding 1252").await?;
    assert_eq!(node.get("café").await?, Some(json!("5 €")));
    Ok(())
}

#[tokio::test]
async fn another_stores_dump_is_stored_as_its_keys_and_what_is_not_kept_is_said() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    let etcd = r#"{"header":{"revision":2},"kvs":[{"key":"YQ==","value":"Yg==","lease":7}],"more":true,"count":2}"#;
    let notes = json!([
        "1 key had a lease in etcd, and will not expire here",
        "etcd had more keys than this dump holds; make it without --limit",
    ]);
    assert_eq!(kvctl.fed(etcd).json("import").await?["notes"], notes);
    let consul = kvctl.fed(r#"[{"key":"c","flags":42,"value":"ZA=="}]"#).json("import").await?;
    assert_eq!(consul["notes"], json!(["1 key had flags in Consul, which are not kept"]));
    assert_eq!(kvctl.text("export").await?, "{\"key\":\"a\",\"value\":\"b\"}\n{\"key\":\"c\",\"value\":\"d\"}\n");
    Ok(())
}

#[tokio::test]
async fn every_output_with_keys_and_values_can_be_imported() -> Result<()> {
    let source = Node::alone(&[]).await?;
    let target = Node::started(&source.scratch, "target").await?;
    let (from, to) = (Kvctl::at(&source), Kvctl::at(&target));
    let counted = from.text("increment k 7 --ttl 1h -o json").await?;
    from.text("delete gone").await?;
    let watch = Process::new(program("kvctl")?, ["watch", "-o", "json"], source.scratch.log("watch"));
    watch.set("KVCTL_ENDPOINT", source.address()).spawn()?;
    watch.logged(&["ready"]).await?;
    let page: Json = source.fetch("/admin/entries").await?;
    let entry = page["entries"].as_array().into_iter().flatten().find(|entry| entry["key"] == "k");
    let outputs = [
        counted,
        from.text("get k -o json").await?,
        serde_json::to_string_pretty(&from.json("get k").await?)?,
        watch.log(),
        page.to_string(),
        entry.context("no entry")?.to_string(),
    ];
    for output in outputs {
        fs::write(to.path("output.json"), &output)?;
        for arguments in ["import", "import output.json"] {
            to.text("delete k").await?;
            to.fed(&output).text(arguments).await?;
            assert_eq!(to.text("export").await?, from.text("export").await?, "{output}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn an_import_that_breaks_off_says_exactly_what_was_stored() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node).fed(table(2500));

    let tap = Tap::new(&node, "POST /batch", 1, Then::Close).await?;
    let run = kvctl.via(tap.address).fails("import", exit::OUTCOME_UNKNOWN, "").await?;
    for line in [
        "  stored: 1000 records, from line 2 (\"k0000\") to line 1001 (\"k0999\")",
        "  perhaps stored: 1000 records, from line 1002 (\"k1000\") to line 2001 (\"k1999\")",
        "  not sent: the 500 records after that",
    ] {
        assert!(run.stderr.lines().any(|said| said == line), "{line:?} is missing: {run}");
    }
    assert_eq!(node.list("", 5000).await?.len(), 1000);

    let run = kvctl.via(tap.address).fails("import -o json", exit::OUTCOME_UNKNOWN, "").await?;
    let details = &serde_json::from_str::<Json>(&run.stderr)?["error"]["details"];
    assert_eq!([&details["stored"], &details["unknown"], &details["notStored"]], [0, 1000, 1500]);

    assert_eq!(kvctl.json("import").await?["stored"], 2500);
    assert_eq!(kvctl.text("export").await?.lines().count(), 2500);
    Ok(())
}

#[tokio::test]
async fn import_reads_what_export_wrote_under_any_name() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    for records in 0..3 {
        for name in ["out.csv", "out.tsv", "out.json", "out.jsonl", "out.txt"] {
            kvctl.text(&format!("export {name}")).await?;
            assert_eq!(kvctl.json(&format!("import {name}")).await?["stored"], records, "{name}");
        }
        node.put(&format!("k{records}"), json!({"key": "a,b"})).await?;
    }
    assert_eq!(node.list("", 10).await?, ["k0", "k1", "k2"]);
    Ok(())
}

#[tokio::test]
async fn a_link_is_followed_and_its_target_replaced_only_by_a_whole_file() -> Result<()> {
    let (node, closed) = (Node::alone(&[]).await?, Port::reserve()?);
    let kvctl = Kvctl::at(&node);
    let file = kvctl.fed("abc").text("file put").await?;
    node.put("k", 1).await?;
    fs::create_dir(kvctl.path("old"))?;
    std::os::unix::fs::symlink("old/monday", kvctl.path("latest"))?;
    for (arguments, written) in [
        ("export latest --prefix k".into(), "{\"key\":\"k\",\"value\":1}\n"),
        (format!("file get {} latest", file.trim()), "abc"),
    ] {
        fs::write(kvctl.path("old/monday"), "precious")?;
        kvctl.via(&closed).fails(&arguments, exit::UNAVAILABLE, "").await?;
        assert_eq!(fs::read_to_string(kvctl.path("old/monday"))?, "precious");
        kvctl.text(&arguments).await?;
        assert!(kvctl.path("latest").is_symlink() && fs::read_to_string(kvctl.path("old/monday"))? == written);
    }
    assert_eq!(kvctl.text("export /dev/stdout --prefix k").await?, "{\"key\":\"k\",\"value\":1}\n");
    Ok(())
}
