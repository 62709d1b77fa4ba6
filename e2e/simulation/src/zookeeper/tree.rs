//! The znodes, and transactions on them.

use std::{collections::BTreeMap, rc::Rc};

use understudy_cluster::{
    znode::path,
    zookeeper::{ClientError, CreateMode, Stat, Write},
};

#[derive(Clone)]
pub struct Tree {
    znodes: BTreeMap<String, (Rc<[u8]>, Stat)>,
    zxid: i64,
}

/// A znode that a transaction changed, and whether it came or went.
pub type Change = (String, bool);

impl Tree {
    /// With only the folders, which a real client makes as it connects.
    pub fn new() -> Self {
        let mut tree = Self { znodes: BTreeMap::new(), zxid: 0 };
        tree.znodes.extend(path::FOLDERS.map(|folder| (folder.into(), ([].into(), new_stat(0, 0)))));
        tree
    }

    pub fn get(&self, path: &str) -> Option<(&[u8], Stat)> {
        self.znodes.get(path).map(|(data, stat)| (&**data, *stat))
    }

    pub fn children(&self, folder: &str) -> Vec<String> {
        self.znodes.keys().filter_map(|path| Some(path.strip_prefix(folder)?.strip_prefix('/')?.into())).collect()
    }

    pub fn ephemerals_of(&self, session: i64) -> impl Iterator<Item = &String> {
        self.znodes.iter().filter(move |(_, (_, stat))| stat.ephemeral_owner == session).map(|(path, _)| path)
    }

    /// All of the writes, or none.
    pub fn commit(&mut self, session: i64, writes: &[Write]) -> Result<Vec<Change>, ClientError> {
        let before = (writes.len() > 1).then(|| self.clone());
        self.zxid += 1;
        let changes = writes.iter().map(|write| self.apply(session, write)).collect::<Result<Vec<_>, _>>();
        if let (Err(_), Some(before)) = (&changes, before) {
            *self = before;
        }
        changes
    }

    fn apply(&mut self, session: i64, write: &Write) -> Result<Change, ClientError> {
        let zxid = self.zxid;
        let (path, came_or_went) = match write {
            Write::Create { path, data, mode } => {
                let path =
                    if *mode == CreateMode::EphemeralSequential { format!("{path}{zxid:010}") } else { path.clone() };
                if self.znodes.contains_key(&path) {
                    return Err(ClientError::NodeExists);
                }
                let owner = if *mode == CreateMode::Persistent { 0 } else { session };
                self.znodes.insert(path.clone(), (data[..].into(), new_stat(zxid, owner)));
                (path, true)
            }
            Write::Set { path, data, version } => {
                let (held, stat) = self.expect(path, *version)?;
                (*held, stat.version, stat.mzxid) = (data[..].into(), stat.version + 1, zxid);
                (path.clone(), false)
            }
            Write::Delete { path, version } => {
                self.expect(path, *version)?;
                self.znodes.remove(path);
                (path.clone(), true)
            }
        };
        if let Some((_, folder)) = self.znodes.get_mut(parent(&path)).filter(|_| came_or_went) {
            folder.pzxid = zxid;
        }
        Ok((path, came_or_went))
    }

    fn expect(&mut self, path: &str, version: Option<i32>) -> Result<&mut (Rc<[u8]>, Stat), ClientError> {
        let znode = self.znodes.get_mut(path).ok_or(ClientError::NoNode)?;
        if version.is_some_and(|version| version != znode.1.version) { Err(ClientError::BadVersion) } else { Ok(znode) }
    }
}

pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

/// The fields that Understudy does not read are zero.
fn new_stat(zxid: i64, ephemeral_owner: i64) -> Stat {
    let (ctime, mtime, version, cversion, aversion, data_length, num_children) = Default::default();
    Stat {
        czxid: zxid,
        mzxid: zxid,
        pzxid: zxid,
        ephemeral_owner,
        ctime,
        mtime,
        version,
        cversion,
        aversion,
        data_length,
        num_children,
    }
}
