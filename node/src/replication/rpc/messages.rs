//! Every message between members. Serde renames keep the names that released versions use on the wire.
//!
//! | Sent by | Messages |
//! | --- | --- |
//! | `coordinator` | [`Forward`], [`Read`], [`List`], and [`Status`], [`Snapshot`] and [`Repair`] to all |
//! | `coordinator/linearizable` | [`Propose`], [`Prepare`], [`Peek`]. An accept is a [`Ship`] |
//! | `coordinator/watch` | [`WatchPoll`], [`WatchSubscribe`], [`WatchScan`] |
//! | `peer` | [`Probe`], [`ExitWatch`] |
//! | `push` | [`Ship`], which a quorum read also sends to write an entry back |
//! | `pull` | [`Changes`], [`Fetch`], [`Digests`], [`Scan`], [`Promises`], [`Fence`] |
//! | `gc` | [`Confirm`], [`Purge`] |
//!
//! A new message gets its type and its [`Rpc`] here, and one arm in `coordinator/dispatch.rs`. So that no older member
//! is sent it, add a capability to `capability::supported` in the cluster crate, and name it in [`Rpc::NEEDS`]. A new
//! field needs `#[serde(default)]`.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use understudy_cluster::{
    Incarnation, Layout, Lineage, PartitionSet, Stamp, Value, Version,
    api::{ApiError, NodeStatus, PlainLevel, RepairInfo, SnapshotInfo},
    capability::{self, Capabilities},
    znode::Addresses,
};

use super::{Entries, Records, Rpc, codec, task_form};
use crate::{
    operation::{Action, Decision, Operation},
    replication::{PullCursors, SeenPosition, SeqRange, StableReport},
    storage::{Position, Pressure},
};

/// Has an owner of these keys stamp and store the writes, at this level.
#[derive(Serialize, Deserialize)]
pub struct Forward {
    pub writes: Vec<Write>,
    pub level: PlainLevel,
    /// No owner that has caught up could be found, so one that has not must accept them.
    pub last_resort: bool,
}

impl Rpc for Forward {
    const KIND: &str = "write";
    const MEMBERS_ONLY: bool = false;
    type Answer = Handled<Written>;
}

/// For each item that a member was given, the result, or `None` if another member must be asked.
pub type Handled<T> = Vec<Option<Result<T, ApiError>>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub key: String,
    /// `None` deletes.
    #[serde(with = "codec::optional_value")]
    pub value: Option<Value>,
    pub expires_at: Option<u64>,
    /// Set for an entry from outside, which keeps its stamp and may therefore lose.
    pub stamp: Option<Stamp>,
    /// Only such an entry can have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lineage: Option<Arc<Lineage>>,
    /// A stamp that this write must get above, even on an owner that has not received that entry yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub above: Option<Stamp>,
}

impl Write {
    pub fn new(key: String, value: Option<Value>, expires_at: Option<u64>) -> Self {
        Self { key, value, expires_at, stamp: None, lineage: None, above: None }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Written {
    pub stamp: Stamp,
    /// False for an entry from outside that was there already, or lost to a higher stamp.
    pub applied: bool,
}

/// Looks keys up in the receiver's own copy.
#[derive(Clone, Serialize, Deserialize)]
pub struct Read {
    pub keys: Vec<String>,
    /// The answer ends with the value that takes it past this size.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enough_bytes: Option<usize>,
    /// The answer is a vote: its entries must be on disk, and it must name the contested keys.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub for_quorum: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Found {
    /// In the order of the keys, without those that have no entry.
    pub entries: Entries,
    /// How many of the keys were looked up before the answer was full.
    pub answered: usize,
    /// The keys with a promise or an unsettled ceiling above their entry, and those that changed during the lookup.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub contested: BTreeSet<String>,
    #[serde(rename = "worth")]
    pub coverage: Coverage,
}

/// The partitions for which a replica's copy was good throughout a read.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Coverage {
    /// Those that it may answer for alone, at `one`.
    pub served: PartitionSet,
    /// Those of which it had a complete copy.
    #[serde(rename = "whole")]
    pub complete: PartitionSet,
}

impl Rpc for Read {
    const KIND: &str = "read";
    const MEMBERS_ONLY: bool = false;
    type Answer = Found;
}

/// Scans a range of keys in the receiver's own copy.
#[derive(Clone, Serialize, Deserialize)]
pub struct List {
    pub range: Range,
    pub partitions: PartitionSet,
    /// The answer is a vote, so its entries must be on disk.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub for_quorum: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    /// With tombstones, which hide what another replica still has.
    pub entries: Entries,
    /// The last key looked at, if the range has more.
    pub paused_at: Option<String>,
    pub partitions: PartitionSet,
    /// The keys with a promise or an unsettled ceiling above their entry.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub contested: BTreeSet<String>,
    #[serde(rename = "worth")]
    pub coverage: Coverage,
}

impl Rpc for List {
    const KIND: &str = "list";
    const MEMBERS_ONLY: bool = false;
    type Answer = Listed;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Range {
    pub prefix: String,
    pub after: Option<String>,
    pub limit: usize,
    /// Values and tombstones too, as a backup needs. Otherwise only the live keys, with empty values.
    pub whole_entries: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Status {}

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {}

#[derive(Clone, Serialize, Deserialize)]
pub struct Repair {}

impl Rpc for Status {
    const KIND: &str = "status";
    type Answer = NodeStatus;
}

impl Rpc for Snapshot {
    const KIND: &str = "snapshot";
    type Answer = SnapshotInfo;
}

impl Rpc for Repair {
    const KIND: &str = "repair";
    type Answer = RepairInfo;
}

/// Has an owner of these keys run linearizable operations, as their proposer.
#[derive(Serialize, Deserialize)]
pub struct Propose {
    pub proposals: Vec<Proposal>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    #[serde(rename = "operation")]
    pub task: Task,
    /// No owner that is fit to propose could be found, so any must.
    pub last_resort: bool,
    /// The sender has tried to answer it from a read.
    pub was_read: bool,
    /// It has the key of the proposal before it, and is applied after that one, in the same round.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub follows: bool,
}

/// What a proposer is asked to do for a key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "task_form::Task", into = "task_form::Task")]
pub enum Task {
    Run(Operation),
    /// Run a round that changes nothing, above the ballot of a round that was abandoned or whose fate is open.
    Finish {
        key: String,
        ballot: Stamp,
    },
}

impl Task {
    pub fn key(&self) -> &str {
        let (Self::Run(Operation { key, .. }) | Self::Finish { key, .. }) = self;
        key
    }

    pub fn operation(&self) -> Option<&Operation> {
        if let Self::Run(operation) = self { Some(operation) } else { None }
    }

    pub fn action(&self) -> Option<&Action> {
        self.operation().map(|operation| &operation.action)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "task_form::Done", into = "task_form::Done")]
pub enum Done {
    Decided(Decision),
    /// The ballot and the lineage of the entry that the finishing round chose.
    Finished(Stamp, Arc<Lineage>),
}

impl Rpc for Propose {
    const KIND: &str = "propose";
    const MEMBERS_ONLY: bool = false;
    const NEEDS: Option<&str> = Some(capability::LINEARIZABLE);
    type Answer = Handled<Done>;
}

/// The first phase of a round, for each key: promise this ballot, and say what you hold.
#[derive(Serialize, Deserialize)]
pub struct Prepare {
    pub ballots: Vec<Ballot>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Ballot {
    pub key: String,
    pub stamp: Stamp,
    /// It finishes an abandoned round, and so must be promised even by a replica that has too many promises.
    pub is_forced: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Vote {
    Promised {
        held: Option<EntryId>,
        horizon: u64,
        complete: bool,
    },
    /// Only a ballot above this could be promised.
    Refused(Stamp),
    /// It does not hold the partition, or has too many promises.
    Abstained,
}

/// Names an entry without its value, which the proposer nearly always has. Ordered as the entries are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryId(Stamp, bool, bool, u64);

impl From<Version> for EntryId {
    fn from(Version { stamp, is_tombstone, has_lineage, fingerprint, .. }: Version) -> Self {
        Self(stamp, is_tombstone, has_lineage, fingerprint)
    }
}

impl Rpc for Prepare {
    const KIND: &str = "prepare";
    const NEEDS: Option<&str> = Some(capability::LINEARIZABLE);
    type Answer = Vec<Vote>;
}

/// For a linearizable read: which entry of each key do you have on disk, and have you promised a ballot above it?
#[derive(Serialize, Deserialize)]
pub struct Peek {
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Peeked {
    pub fingerprint: Option<u64>,
    /// It has a promise or an unsettled ceiling above its entry, or the key changed while it looked.
    pub contested: bool,
    pub complete: bool,
    /// That of its entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
}

impl Rpc for Peek {
    const KIND: &str = "peek";
    const NEEDS: Option<&str> = Some(capability::LINEARIZABLE);
    type Answer = Vec<Peeked>;
}

/// Waits for the changes that a link is subscribed to. Without a link, it opens one.
#[derive(Serialize, Deserialize)]
pub struct WatchPoll {
    pub link: Option<u64>,
    /// Counts the polls, so that one whose answer was lost or went elsewhere ends the link.
    pub number: u64,
    pub unsubscribed: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct WatchPolled {
    pub link: u64,
    pub changes: Vec<KeyChange>,
    pub progress: WatchProgress,
}

impl Rpc for WatchPoll {
    const KIND: &str = "watch_poll";
    const NEEDS: Option<&str> = Some(capability::WATCH);
    type Answer = WatchPolled;
}

/// From the answer's `seq` on, the link's polls have the changes under this prefix.
#[derive(Serialize, Deserialize)]
pub struct WatchSubscribe {
    pub link: u64,
    pub subscription: u64,
    pub prefix: String,
    pub partitions: PartitionSet,
}

impl Rpc for WatchSubscribe {
    const KIND: &str = "watch_subscribe";
    const NEEDS: Option<&str> = Some(capability::WATCH);
    type Answer = WatchProgress;
}

/// Asks for one page of what a watcher lacks.
#[derive(Clone, Serialize, Deserialize)]
pub struct WatchScan {
    pub filter: Filter,
    pub partitions: PartitionSet,
    pub after: Option<String>,
    pub all_values: bool,
    /// Also the entries that are stamped after the first time, or that expire between the second and now.
    pub changed_since: Option<(u64, u64)>,
}

#[derive(Serialize, Deserialize)]
pub struct WatchScanned {
    pub changes: Vec<KeyChange>,
    /// The last key looked at, if there are more.
    pub paused_at: Option<String>,
    /// Its `seq` is that of the view that was scanned.
    pub progress: WatchProgress,
}

impl Rpc for WatchScan {
    const KIND: &str = "watch_scan";
    const NEEDS: Option<&str> = Some(capability::WATCH);
    type Answer = WatchScanned;
}

/// The keys that a watch is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Filter {
    pub prefix: String,
    pub is_whole_key: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyChange {
    pub key: String,
    /// It has no value if the key was deleted, or has expired.
    #[serde(with = "task_form::DecisionForm")]
    pub content: Decision,
    pub has_expired: bool,
    /// These two are as in the store's `Update`.
    pub seq: u64,
    pub unchanged_since: Option<u64>,
}

/// How far a member has handed on its changes, and what held by then.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct WatchProgress {
    pub seq: u64,
    pub era: u64,
    pub stable_ms: u64,
    pub expired_ms: u64,
    pub horizon: u64,
}

/// Tells a peer where the sender stands. The answer says the same of the peer.
#[derive(Serialize, Deserialize)]
pub struct Probe {
    pub incarnation: Incarnation,
    pub addresses: Addresses,
    /// Left out when the other side is known to have it.
    pub layout: Option<Layout>,
    /// The furthest that the sender has seen the receiver's log.
    pub seen: Option<SeenPosition>,
    /// The sender's cursors into the receiver's log.
    pub cursors: PullCursors,
    /// The sender's GC horizon.
    #[serde(rename = "floor")]
    pub horizon: u64,
    /// What the sender holds, or still has entries of. Partitions that a transfer is filling are left out until it
    /// ends, or each follower would be told of every key that arrives.
    pub stored: PartitionSet,
    pub complete: PartitionSet,
    /// Whether it has read what it missed while it was away, and so answers from its own copy.
    #[serde(rename = "fresh")]
    pub ready: bool,
    /// Whether it has nothing to give for now: it is discarding outdated data, or is not in the layout.
    #[serde(rename = "recovering")]
    pub discarding: bool,
    pub stopping: bool,
    pub clock_ms: u64,
    /// Absent unless the sender has read the clocks of enough members to correct its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_time_ms: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pressure: Pressure,
    /// The largest value that the sender has the memory for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_value_bytes: Option<usize>,
    pub capabilities: Capabilities,
    #[serde(default, skip_serializing_if = "is_default")]
    pub stable: StableReport,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Rpc for Probe {
    const KIND: &str = "probe";
    const MEMBERS_ONLY: bool = false;
    type Answer = Probe;
}

/// Is held open by the receiver, so that the connection breaks when its process ends.
#[derive(Serialize, Deserialize)]
pub struct ExitWatch {}

impl Rpc for ExitWatch {
    const KIND: &str = "exit_watch";
    const NEEDS: Option<&str> = Some(capability::EXIT_WATCH);
    type Answer = ();
}

/// Pushes the sender's own writes. It is the binary form of `POST /sync`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ship<E = Entries> {
    pub entries: E,
    /// Says that the entries are all of the sender's writes in this range of its log.
    #[serde(rename = "stretch")]
    pub range: Option<SeqRange>,
    /// A client waits, so the answer must mean "on disk" whatever the sync policy.
    pub awaited: bool,
}

impl Ship {
    pub fn is_write_back(&self) -> bool {
        self.entries.0.iter().all(|(_, origin)| *origin == Some(Position::WRITE_BACK))
    }
}

impl Rpc for Ship {
    const KIND: &str = "sync";
    /// By the entry's index, those that are not `Verdict::PLAIN`.
    type Answer = BTreeMap<usize, Verdict>;

    /// A write-back has what present owners have answered, and nothing of the sender's own.
    fn is_for_members_only(&self) -> bool {
        !self.is_write_back()
    }
}

impl Rpc for Ship<Records> {
    const KIND: &str = <Ship>::KIND;
    type Answer = <Ship as Rpc>::Answer;
}

/// What a replica says about one entry that it was sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    /// It has this entry, or a higher one, on disk.
    pub stored: bool,
    /// It has a complete copy of the entry's partition, so it would know of any earlier quorum write.
    pub complete: bool,
    pub higher: Option<Stamp>,
    /// It has promised or held a linearizable round's ballot that is not below the entry. `higher` is then set.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub met_ballot: bool,
}

impl Verdict {
    pub const PLAIN: Verdict = Verdict { stored: true, complete: true, higher: None, met_ballot: false };
}

/// Which keys did your log store between these records, apart from the writes that I was sent?
#[derive(Serialize, Deserialize)]
pub struct Changes {
    pub after: Position,
    pub until: u64,
    pub partitions: PartitionSet,
    pub received: Vec<SeqRange>,
}

/// Names versions and not values: most are held already, and an old record must never be taken for the present state.
#[derive(Serialize, Deserialize)]
pub struct Changed {
    pub reached: u64,
    pub versions: BTreeMap<String, (Stamp, u64)>,
}

impl Rpc for Changes {
    const KIND: &str = "changes";
    /// `None` if the log does not reach back to the cursor.
    type Answer = Option<Changed>;
}

/// Send me the present entries of these keys.
#[derive(Serialize, Deserialize)]
pub struct Fetch {
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Fetched {
    pub entries: Entries,
    /// How many of the keys were looked up before the message was full.
    pub answered: usize,
}

impl Rpc for Fetch {
    const KIND: &str = "fetch";
    type Answer = Fetched;
}

/// Asks for a digest of each partition, to find those that differ.
#[derive(Serialize, Deserialize)]
pub struct Digests {
    pub partitions: PartitionSet,
}

impl Rpc for Digests {
    const KIND: &str = "digests";
    /// The digest and the size in bytes of each, in order.
    type Answer = Vec<(u64, u64)>;
}

/// Send me the entries with `after` < key <= `through` whose fingerprints are not in `have`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scan {
    pub partitions: PartitionSet,
    pub after: Option<String>,
    /// `None` is the end of the keys.
    pub through: Option<String>,
    /// Sorted.
    pub have: Arc<[u64]>,
}

#[derive(Serialize, Deserialize)]
pub struct Scanned {
    pub entries: Entries,
    /// The last key looked at, if the window has more.
    pub paused_at: Option<String>,
}

impl Rpc for Scan {
    const KIND: &str = "scan";
    type Answer = Scanned;
}

/// Send me your promises in these partitions, which no digest, scan or log of entries shows.
#[derive(Serialize, Deserialize)]
pub struct Promises {
    pub partitions: PartitionSet,
    /// The sender has a complete copy of them all, so it is not making up for a vote that it has lost.
    pub has_kept_votes: bool,
    /// Version 0.2.0 would ignore the ceilings in the answer.
    #[serde(default)]
    pub takes_ceilings: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Promised {
    pub ballots: Vec<(String, Stamp)>,
    /// For each of the partitions, in order: the time of the highest ballot that is no longer a promise.
    pub watermarks: Vec<Option<u64>>,
    pub horizon: u64,
    /// The log's record as of which all this holds. A promise that has ended by then did so through an entry.
    pub seq: u64,
    /// Those two of the `Ceilings`, which stand in for the promises that a crash has forgotten.
    #[serde(default, skip_serializing_if = "is_default")]
    pub inherited: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub unsettled: u64,
}

impl Rpc for Promises {
    const KIND: &str = "promises";
    type Answer = Promised;
}

/// From now on, store no entry of a round below this time, unless you have pulled it from a peer's store.
#[derive(Serialize, Deserialize)]
pub struct Fence {
    pub millis: u64,
}

impl Rpc for Fence {
    const KIND: &str = "fence";
    type Answer = ();
}

/// The first round of a purge: store these tombstones, and raise your GC horizon.
#[derive(Serialize, Deserialize)]
pub struct Confirm {
    /// The tombstones were dead by then.
    pub due_ms: u64,
    /// No earlier than `due_ms`. The two are apart so that purges go on after clocks that were far ahead are corrected.
    #[serde(rename = "floor")]
    pub horizon: u64,
    pub tombstones: Entries,
}

impl Rpc for Confirm {
    const KIND: &str = "confirm";
    // If the purge's leader got an earlier volume back, nobody else could tell it that it had missed its own purge.
    const PROBED_ONLY: bool = true;
    /// The partitions in which the member may still have an older version.
    type Answer = PartitionSet;
}

/// The second round of a purge: every member has confirmed, so remove these tombstones.
#[derive(Serialize, Deserialize)]
pub struct Purge {
    pub tombstones: Entries,
}

impl Rpc for Purge {
    const KIND: &str = "purge";
    type Answer = ();
}
