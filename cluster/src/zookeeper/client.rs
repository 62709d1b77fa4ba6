//! Sessions with real servers, through zookeeper-client.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use zookeeper_client::{Acls, AddWatchMode, Client, EventType};

use super::{
    ClientError, Config, Connection, CreateMode, Depth, Ensemble, Error, Notice, Session, SessionState, Stat, Write,
};
use crate::znode::path;

/// A healthy server can pause for this long. The client shortens it if the session is shorter still.
const LEAST_CONNECTION_TIMEOUT: Duration = Duration::from_secs(1);

struct Connected {
    client: Client,
    acls: Acls<'static>,
}

#[async_trait]
impl Ensemble for Config {
    async fn connect(&self) -> Result<Session, Error> {
        // A client whose server lost power waits this long to notice, and may then try the same server first. Twice
        // this, after a heartbeat that is a quarter of the timeout old, must not make a live member look dead.
        let connection_timeout = (self.session_timeout * 3 / 10).max(LEAST_CONNECTION_TIMEOUT);
        let mut connector = Client::connector()
            .with_session_timeout(self.session_timeout)
            .with_connection_timeout(connection_timeout)
            .with_fail_eagerly();
        let mut acls = Acls::anyone_all();
        if let Some(secret) = &self.secret {
            connector = connector.with_auth("digest", format!("understudy:{secret}").as_bytes());
            acls = Acls::creator_all();
        }
        let (servers, root) = self.servers_and_root();
        let client = connector.connect(servers).await?;
        // The folders above the root are shared with other clusters, which have other secrets.
        for (end, _) in root.match_indices('/').skip(1) {
            create_if_missing(&client, &root[..end], Acls::anyone_all()).await?;
        }
        for folder in [""].iter().chain(&path::FOLDERS) {
            create_if_missing(&client, &format!("{root}{folder}"), acls).await?;
        }
        let client = client.chroot(root.as_str()).map_err(|_| Error::BadRoot(root.clone()))?;
        Ok(Session(Arc::new(Connected { client, acls })))
    }

    fn session_timeout(&self) -> Duration {
        self.session_timeout
    }

    fn hosts(&self) -> &str {
        &self.hosts
    }

    fn root(&self) -> &str {
        &self.root
    }
}

/// Checks first: under a parent whose ACL denies creating, a create fails with `NoAuth` even if the znode exists.
async fn create_if_missing(client: &Client, path: &str, acls: Acls<'_>) -> Result<(), Error> {
    match client.check_stat(path).await {
        // Servers from 3.9.2 on refuse to stat a znode whose ACL denies reading, which shows that it exists.
        Ok(Some(_)) | Err(ClientError::NoAuth) => return Ok(()),
        Ok(None) => {}
        Err(error) => return Err(error.into()),
    }
    match client.create(path, &[], &CreateMode::Persistent.with_acls(acls)).await {
        Ok(_) | Err(ClientError::NodeExists) => Ok(()),
        Err(ClientError::NoAuth) => Err(Error::CreateDenied(path.into())),
        Err(error) => Err(error.into()),
    }
}

#[async_trait]
impl Connection for Connected {
    fn id(&self) -> i64 {
        self.client.session_id().0
    }

    fn states(&self) -> BoxStream<'static, SessionState> {
        let mut watcher = self.client.state_watcher();
        let present = stream::iter([watcher.state()]);
        present.chain(stream::unfold(watcher, async |mut watcher| Some((watcher.changed().await, watcher)))).boxed()
    }

    async fn stat(&self, path: &str) -> Result<Option<Stat>, Error> {
        Ok(self.client.check_stat(path).await?)
    }

    async fn get(&self, path: &str) -> Result<Option<(Vec<u8>, Stat)>, Error> {
        match self.client.get_data(path).await {
            Err(ClientError::NoNode) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    async fn children(&self, folder: &str) -> Result<Vec<String>, Error> {
        Ok(self.client.list_children(folder).await?)
    }

    async fn commit(&self, writes: Vec<Write>) -> Result<(), Error> {
        let mut transaction = self.client.new_multi_writer();
        for write in &writes {
            match write {
                Write::Create { path, data, mode } => transaction.add_create(path, data, &mode.with_acls(self.acls))?,
                Write::Set { path, data, version } => transaction.add_set_data(path, data, *version)?,
                Write::Delete { path, version } => transaction.add_delete(path, *version)?,
            }
        }
        transaction.commit().await.map_err(ClientError::from)?;
        Ok(())
    }

    async fn watch(&self, path: &str, depth: Depth) -> Result<BoxStream<'static, Notice>, Error> {
        let mode = if depth == Depth::Subtree { AddWatchMode::PersistentRecursive } else { AddWatchMode::Persistent };
        let watcher = self.client.watch(path, mode).await?;
        let notices = stream::unfold(Some(watcher), async |watcher| {
            let mut watcher = watcher?;
            let event = watcher.changed().await;
            Some(match event.event_type {
                // The watcher panics if it is asked again after the session's last event.
                EventType::Session => {
                    (Notice::Session(event.session_state), (!event.session_state.is_terminated()).then_some(watcher))
                }
                _ => (Notice::Changed(event.path), Some(watcher)),
            })
        });
        Ok(notices.boxed())
    }
}
