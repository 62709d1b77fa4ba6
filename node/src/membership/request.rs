//! Passes an administrator's request to the controller, through `requests/<id>`, and waits for its answer.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use understudy_cluster::{
    api::{ApiError, code},
    znode::{Action, Answer, Request, path},
    zookeeper::{Error, Session, Write},
};

use super::{Membership, single_node};
use crate::replication::Replica;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
const READ_EVERY: Duration = Duration::from_millis(20);

impl Membership {
    /// Returns once this member takes linearizable requests.
    pub async fn enable_linearizable(&self, replica: &Replica) -> Result<Answer, ApiError> {
        match self.has_controller {
            true => drop(self.request(Action::EnableLinearizable).await?),
            false => single_node::enable_linearizable(replica),
        }
        let mut view = replica.state.watch_view();
        let is_on = view.wait_for(|now| now.as_ref().is_some_and(|now| now.layout.is_linearizable()));
        let late = |_| ApiError::new(code::UNAVAILABLE, "this member has yet to save the new layout; ask again");
        timeout(ANSWER_TIMEOUT, is_on).await.map(drop).map_err(late)?;
        Ok(Answer { accepted: true, message: "linearizable requests are on".into() })
    }

    pub async fn request(&self, action: Action) -> Result<Answer, ApiError> {
        let unavailable = |message: &str| ApiError::new(code::UNAVAILABLE, message);
        if !self.has_controller {
            return Err(ApiError::new(code::REFUSED, "this is a single-node store, which has no other members"));
        }
        let turn = self.requesting.clone().try_lock_owned();
        let turn =
            turn.map_err(|_| ApiError::new(code::REFUSED, "an earlier request is still waiting for the controller"))?;
        let session =
            self.info.borrow().session.clone().ok_or_else(|| unavailable("this node cannot reach ZooKeeper"))?;
        let path = path::request(&self.id);
        // Its own task, so that the request is withdrawn even if the client has gone: it must not be granted hours later.
        let exchange = tokio::spawn(async move {
            let answer = timeout(ANSWER_TIMEOUT, ask(&session, &path, action)).await;
            timeout(ANSWER_TIMEOUT, session.commit(vec![Write::delete(&path, None)])).await.ok();
            drop(turn);
            answer
        });
        match exchange.await {
            Ok(Ok(Ok(answer))) if answer.accepted => Ok(answer),
            Ok(Ok(Ok(answer))) => Err(ApiError::new(code::REFUSED, answer.message)),
            Ok(Ok(Err(error))) => Err(unavailable(&format!(
                "the controller's answer was lost ({error}); see the status before asking again"
            ))),
            _ => Err(unavailable("the controller did not answer, and the request was withdrawn; is it running?")),
        }
    }
}

async fn ask(session: &Session, path: &str, action: Action) -> Result<Answer, Error> {
    let version = session.stat(path).await?.map(|stat| stat.version);
    session.commit(vec![Write::replace(path, &Request { action, answer: None }, version)]).await?;
    loop {
        sleep(READ_EVERY).await;
        if let Some((Request { answer: Some(answer), .. }, _)) = session.read(path).await? {
            return Ok(answer);
        }
    }
}
