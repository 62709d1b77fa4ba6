//! The API against what is said of it: `/openapi.json`, and the manual's examples in curl and Python.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::{process::Command, time::timeout};
use understudy_e2e::{Cluster, Node, kubernetes::in_checkout, process::command};

use crate::{python_program, start_with_tokens};

const FUZZING_PATIENCE: Duration = Duration::from_secs(900);

/// Runs a program with `URL` and `TOKEN` set for the node, and returns what it printed.
async fn run(node: &Node, program: &Path, arguments: &[&str]) -> Result<String> {
    let mut command = Command::from(command(program)?);
    command.args(arguments).current_dir(node.scratch.path("")).kill_on_drop(true);
    command.env("URL", format!("http://{}", node.address())).env("TOKEN", "write-secret").env("no_proxy", "*");
    let output = timeout(FUZZING_PATIENCE, command.output()).await??;
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ensure!(output.status.success(), "{} ended in {}:\n{stdout}{stderr}", program.display(), output.status);
    Ok(stdout)
}

/// All of a page's code blocks in one language, in order.
fn script_in(page: &str, language: &str) -> String {
    page.split(&format!("```{language}\n")).skip(1).filter_map(|rest| Some(rest.split_once("```")?.0)).collect()
}

#[tokio::test]
async fn schemathesis_finds_no_request_that_the_document_is_wrong_about() -> Result<()> {
    let cluster = start_with_tokens(Cluster::of(1)).await?;
    let [node] = cluster.first();
    let settings = in_checkout("e2e/web-tools/schemathesis.toml").display().to_string();
    let document = format!("http://{}/openapi.json", node.address());
    let arguments = ["--config-file", &settings, "run", &document, "--header", "Authorization: Bearer admin-secret"];
    println!("{}", run(&node, &python_program("schemathesis")?, &arguments).await?);
    for operation in ["put", "get", "delete", "increment", "list", "batch", "admin"] {
        let accepted = node.metric(&format!(r#"requests_total{{operation="{operation}",status="200"}}"#)).await?;
        assert!(accepted > 0.0, "no {operation} was accepted");
    }
    Ok(())
}

#[tokio::test]
async fn the_examples_of_the_manual_run_as_written() -> Result<()> {
    let cluster = start_with_tokens(Cluster::of(1)).await?;
    let [node] = cluster.first();
    let manual = fs::read_to_string(in_checkout("docs/http-api.md"))?;
    let example = |language: &str| {
        let block = manual.split_once(&format!("```{language}\n")).and_then(|(_, rest)| rest.split_once("```"));
        block.map(|(code, _)| code).with_context(|| format!("the manual has no example in {language}"))
    };

    let photo = [0xff, 0xd8, 0, b'\r', b'\n'];
    fs::write(node.scratch.path("photo.jpg"), photo)?;
    let printed = run(&node, "sh".as_ref(), &["-ec", example("sh")?]).await?;
    assert!(printed.contains(r#"{"value":{"name": "Ada"},"#) && printed.contains(r#""keys":["user/7"]"#), "{printed}");
    assert_eq!(fs::read(node.scratch.path("copy.jpg"))?, photo);
    assert_eq!(node.get("user/7").await?, None);

    assert_eq!(run(&node, &python_program("python")?, &["-c", example("python")?]).await?, "Grace\n");
    assert_eq!(node.get("user/8").await?, Some(json!({"name": "Grace"})));
    Ok(())
}

#[tokio::test]
async fn the_recipes_print_what_they_say() -> Result<()> {
    let cluster = start_with_tokens(Cluster::of(3)).await?;
    let [node] = cluster.first();
    let manual = fs::read_to_string(in_checkout("docs/recipes.md"))?;
    for (language, program, flag) in [("sh", "sh".into(), "-ec"), ("python", python_program("python")?, "-c")] {
        let script = script_in(&manual, language);
        let promised: Vec<_> = script.lines().filter_map(|line| Some(line.split_once("# prints: ")?.1)).collect();
        assert!(promised.len() >= 4, "a recipe in {language} shows nothing");
        assert_eq!(Vec::from_iter(run(&node, &program, &[flag, &script]).await?.lines()), promised);
    }
    Ok(())
}

#[tokio::test]
async fn the_page_for_developers_runs_as_written() -> Result<()> {
    let cluster = start_with_tokens(Cluster::of(3)).await?;
    let [node] = cluster.first();
    let script = script_in(&fs::read_to_string(in_checkout("docs/developers.md"))?, "sh");
    let printed = run(&node, "sh".as_ref(), &["-ec", &script]).await?;
    assert!(printed.contains(r#""keys":["user/7","user/7/session"]"#), "{printed}");
    assert_eq!(node.get("user/7").await?, Some(json!({"name": "Ada Lovelace"})));
    assert_eq!((node.get("visits").await?, node.get("user/7/session").await?), (Some(json!(1)), None));
    Ok(())
}
