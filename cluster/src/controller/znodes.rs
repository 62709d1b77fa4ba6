//! The controller's copy of a cluster's znodes, and its writes to them.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use crate::{
    MemberId,
    planner::{Plan, Seen},
    znode::{Answer, Heartbeat, Request, path},
    zookeeper::{ClientError, Error, Notice, Session, Stat, Write},
};

/// Reading everything takes about this many round trips, and reading one znode takes one.
const ROUND_TRIPS_TO_REREAD: usize = 4;

pub(super) struct Znodes {
    session: Session,
    pub seen: Seen,
    /// When all of them were last read.
    pub read_at: Instant,
    layout_version: Option<i32>,
    request_versions: BTreeMap<MemberId, i32>,
}

impl Znodes {
    pub async fn read(session: Session) -> Result<Self, Error> {
        let (seen, layout_version, request_versions) = Default::default();
        let mut znodes = Self { session, seen, read_at: Instant::now(), layout_version, request_versions };
        znodes.reread().await?;
        Ok(znodes)
    }

    pub async fn reread(&mut self) -> Result<(), Error> {
        self.read_at = Instant::now();
        self.seen.heartbeats.clear();
        for (name, heartbeat, stat) in self.session.read_children(path::MEMBERS).await? {
            self.note_heartbeat(&name, heartbeat, stat);
        }
        self.read_requests().await?;
        self.read_layout().await
    }

    /// Reads again what the watch has named. Fails if the connection broke.
    pub async fn follow(&mut self, notices: &[Notice]) -> Result<(), Error> {
        let mut paths = BTreeSet::new();
        for notice in notices {
            let Notice::Changed(path) = notice else { return Err(ClientError::ConnectionLoss.into()) };
            paths.insert(path);
        }
        if paths.len() > ROUND_TRIPS_TO_REREAD {
            return self.reread().await;
        }
        for path in paths {
            self.refresh(path).await?;
        }
        Ok(())
    }

    async fn refresh(&mut self, changed: &str) -> Result<(), Error> {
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
        let mut writes = Vec::new();
        match plan {
            Plan::Idle | Plan::Wait(_) => {}
            Plan::Refuse { asked_by, answer } => writes.extend(self.answer(asked_by, answer.clone())),
            Plan::Publish(step) => {
                writes.push(Write::replace(path::LAYOUT, &step.layout, self.layout_version));
                if let Some(promotion) = &step.promotion {
                    let path = path::promote(&promotion.node_id);
                    let version = self.session.stat(&path).await?.map(|stat| stat.version);
                    writes.push(Write::replace(&path, promotion, version));
                }
                if let Some(asked_by) = &step.grants {
                    writes
                        .extend(self.answer(asked_by, Answer { accepted: true, message: step.event.message.clone() }));
                }
            }
        }
        self.session.commit(writes).await
    }

    fn answer(&self, asked_by: &MemberId, answer: Answer) -> Option<Write> {
        let request = Request { action: self.seen.requests.get(asked_by)?.clone(), answer: Some(answer) };
        Some(Write::set(&path::request(asked_by), &request, self.request_versions.get(asked_by).copied()))
    }
}
