//! Clients that wait for each answer and reach the members in turn, as through a Service. Each has keys of its own, so
//! every answer has one right value.

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde_json::{Value, json};
use understudy_cluster::api::{BatchReply, Consistency, code};

use crate::Endpoint;

const CLIENTS: usize = 4;

pub struct Sequences<'a> {
    pub members: &'a [Endpoint],
    /// How often each client runs each sequence.
    pub rounds: usize,
}

/// One client, with a key that nothing has written.
struct Turns<'a> {
    members: &'a [Endpoint],
    next: usize,
    key: String,
}

impl<'a> Turns<'a> {
    fn member(&mut self) -> &'a Endpoint {
        self.next += 1;
        &self.members[self.next % self.members.len()]
    }

    /// By a read that sees every write, at any default level.
    async fn expect(&mut self, expected: Value, after: &str) -> Result<()> {
        let found: Value = self.member().at(Consistency::All).fetch(&format!("/kv/{}", self.key)).await?;
        ensure!(found["value"] == expected, "{} is {found} after {after}", self.key);
        Ok(())
    }
}

impl Sequences<'_> {
    async fn each(&self, name: &str, sequence: impl AsyncFn(Turns<'_>, &str) -> Result<()>) -> Result<()> {
        let client = async |client: usize| {
            for round in 0..self.rounds {
                let key = format!("{name}/{client}/{round}");
                sequence(Turns { members: self.members, next: client + round, key: key.clone() }, &key).await?;
            }
            anyhow::Ok(())
        };
        try_join_all((0..CLIENTS).map(client)).await.map(drop).context(name.to_owned())
    }

    pub async fn read_their_own_writes(&self) -> Result<()> {
        self.each("read-own", async |mut turns, key| {
            for value in 0..2 {
                turns.member().put(key, value).await?;
                let found = turns.member().get(key).await?;
                ensure!(found == Some(json!(value)), "{key} is {found:?} after a PUT of {value}");
            }
            turns.member().delete(key).await?;
            ensure!(turns.member().get(key).await?.is_none(), "{key} is there after its DELETE");
            Ok(())
        })
        .await
    }

    /// This holds at `one` too, while all members are up.
    pub async fn lose_no_write(&self) -> Result<()> {
        self.each("increment", async |mut turns, key| {
            turns.member().put(key, 100).await?;
            turns.member().post::<Value>(&format!("/kv/{key}"), json!({"increment": 1})).await?;
            turns.expect(json!(101), "PUT 100 and an increment").await
        })
        .await?;
        self.each("if-absent", async |mut turns, key| {
            turns.member().put(key, "first").await?;
            let if_absent = turns.member().with_header("if-none-match", "*");
            if_absent
                .send("PUT", &format!("/kv/{key}"), r#"{"value": "second"}"#)
                .await?
                .error(code::CONDITION_FAILED)?;
            turns.expect(json!("first"), "a false condition").await
        })
        .await?;
        self.each("overwrite", async |mut turns, key| {
            let first = turns.member().put(key, 1).await?;
            let if_unchanged = turns.member().with_header("if-match", first["version"].as_str().context("no version")?);
            if_unchanged.put(key, 2).await?;
            for value in 3..6 {
                turns.member().put(key, value).await?;
            }
            turns.expect(json!(5), "five writes").await
        })
        .await
    }

    /// This holds at every level. Other keys come between, so that the stages of a batch go to different members.
    pub async fn run_a_batch_in_order(&self) -> Result<()> {
        let put = |key: &str, value: u8| json!({"op": "PUT", "key": key, "value": value});
        let (get, delete) =
            (|key: &str| json!({"op": "GET", "key": key}), |key: &str| json!({"op": "DELETE", "key": key}));
        self.each("batch", async |mut turns, key| {
            let [counter, plain] = ["counter", "plain"].map(|name| format!("{key}/{name}"));
            let increment = json!({"op": "INCREMENT", "key": counter, "increment": 1});
            let counting = [put(&counter, 100), increment, get(&counter), put(&counter, 7), get(&counter)];
            let overwriting = [put(&plain, 1), get(&plain), delete(&plain), get(&plain), put(&plain, 2), get(&plain)];
            let operations = [&[put(key, 0)], &counting[..], &overwriting].concat();
            let BatchReply { results } = turns.member().post("/batch", operations.into()).await?;
            let said = results.iter().map(|it| match it.result.as_ref().and_then(|reply| reply.value.as_ref()) {
                Some(value) => value.get().to_owned(),
                None => format!("({})", it.status),
            });
            let said = said.collect::<Vec<_>>().join(" ");
            ensure!(said == "(200) (200) 101 101 (200) 7 (200) 1 (200) (404) (200) 2", "{key}: {said}");
            turns.key = plain;
            turns.expect(json!(2), "a batch").await
        })
        .await
    }
}
