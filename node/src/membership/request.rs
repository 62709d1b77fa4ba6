//! Passes an administrator's request to the controller, through `requests/<id>`, and waits for its answer.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use understudy_cluster::{
    api::{ApiError, code},
    znode::{Action, Answer, Request, path},
    zookeeper::{Error, Session, Write},
};

use super::Membership;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
const READ_EVERY: Duration = Duration::from_millis(20);

impl Membership {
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
