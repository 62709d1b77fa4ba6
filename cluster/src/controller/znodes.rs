//! The controller's copy of a cluster's znodes, and its writes to them.

use std::collections::BTreeMap;

use zookeeper_client::{CreateMode, MultiWriter, Stat};

use crate::{
    MemberId,
    planner::{Plan, Seen},
    znode::{Answer, Heartbeat, Request, path},
    zookeeper::{Error, Session, to_json},
};

pub(super) struct Znodes {
    session: Session,
    pub seen: Seen,
    layout_version: Option<i32>,
    request_versions: BTreeMap<MemberId, i32>,
}

impl Znodes {
    pub async fn read(session: Session) -> Result<Self, Error> {
        let mut znodes =
            Self { session, seen: Seen::default(), layout_version: None, request_versions: BTreeMap::new() };
        znodes.reread().await?;
        Ok(znodes)
    }

    pub async fn reread(&mut self) -> Result<(), Error> {
        self.seen.heartbeats.clear();
        for (name, heartbeat, stat) in self.session.read_children(path::MEMBERS).await? {
            self.note_heartbeat(&name, heartbeat, stat);
        }
        self.read_requests().await?;
        self.read_layout().await
    }

    /// Reads again the znode that a watch named.
    pub async fn refresh(&mut self, changed: &str) -> Result<(), Error> {
        match changed.rsplit_once('/') {
            Some((path::MEMBERS, name)) => {
                self.seen.heartbeats.retain(|member, _| member.as_str() != name);
                match self.session.read(changed).await {
                    Ok(Some((heartbeat, stat))) => self.note_heartbeat(name, heartbeat, stat),
                    Ok(None) | Err(Error::Malformed { .. }) => {}
                    Err(error) => return Err(error),
                }
                Ok(())
            }
            Some((path::REQUESTS, _)) => self.read_requests().await,
            _ if changed == path::LAYOUT => self.read_layout().await,
            _ => Ok(()),
        }
    }

    fn note_heartbeat(&mut self, name: &str, heartbeat: Heartbeat, stat: Stat) {
        if heartbeat.node_id.as_str() == name {
            self.seen.heartbeats.insert(heartbeat.node_id.clone(), (heartbeat, stat.mzxid));
        }
    }

    async fn read_layout(&mut self) -> Result<(), Error> {
        let layout = self.session.read(path::LAYOUT).await?;
        (self.seen.layout, self.layout_version) = layout.map(|(layout, stat)| (layout, stat.version)).unzip();
        Ok(())
    }

    async fn read_requests(&mut self) -> Result<(), Error> {
        self.seen.requests.clear();
        self.request_versions.clear();
        for (name, request, stat) in self.session.read_children::<Request>(path::REQUESTS).await? {
            if let (Ok(asked_by), None) = (name.parse::<MemberId>(), request.answer) {
                self.seen.requests.insert(asked_by.clone(), request.action);
                self.request_versions.insert(asked_by, stat.version);
            }
        }
        Ok(())
    }

    /// Writes all of a plan or none of it, and none if the layout has changed since it was read.
    pub async fn write(&self, plan: &Plan) -> Result<(), Error> {
        let client = &self.session.client;
        let persistent = self.session.options(CreateMode::Persistent);
        let mut transaction = client.new_multi_writer();
        match plan {
            Plan::Idle | Plan::Wait(_) => {}
            Plan::Refuse { asked_by, answer } => self.add_answer(&mut transaction, asked_by, answer.clone())?,
            Plan::Publish(step) => {
                match self.layout_version {
                    None => transaction.add_create(path::LAYOUT, &to_json(&step.layout), &persistent)?,
                    expected => transaction.add_set_data(path::LAYOUT, &to_json(&step.layout), expected)?,
                }
                if let Some(promotion) = &step.promotion {
                    let path = path::promote(&promotion.node_id);
                    match client.check_stat(&path).await? {
                        None => transaction.add_create(&path, &to_json(promotion), &persistent)?,
                        Some(_) => transaction.add_set_data(&path, &to_json(promotion), None)?,
                    }
                }
                if let Some(asked_by) = &step.grants {
                    let answer = Answer { accepted: true, message: step.event.message.clone() };
                    self.add_answer(&mut transaction, asked_by, answer)?;
                }
            }
        }
        transaction.commit().await?;
        Ok(())
    }

    fn add_answer(&self, transaction: &mut MultiWriter<'_>, asked_by: &MemberId, answer: Answer) -> Result<(), Error> {
        let Some(action) = self.seen.requests.get(asked_by).cloned() else { return Ok(()) };
        let data = to_json(&Request { action, answer: Some(answer) });
        Ok(transaction.add_set_data(&path::request(asked_by), &data, self.request_versions.get(asked_by).copied())?)
    }
}
