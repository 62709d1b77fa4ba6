//! A lock: a key that expires unless its holder renews it.

use std::time::Duration;

use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{oneshot, watch},
    task::JoinHandle,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};
use understudy_cluster::api::{ApiError, MAX_TTL_SECONDS, code};

use crate::{Client, Consistency, Error, Event, Item, Version, Watch, Written, keys::whole_seconds};

const DEFAULT_TTL: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// A waiter looks at the key this often without an event, in case its watch is at a member that has frozen.
const LOOK_AT_LEAST_EVERY: Duration = Duration::from_secs(5);
/// The share of the TTL for which a holder trusts a renewal. The rest is for stopping its work, and for clock error.
const TRUSTED_SHARE: f64 = 0.8;
const RENEWALS_PER_TTL: u32 = 4;
/// Claims in a row whose outcome is unknown, or whose answer came too late to leave time for a renewal.
const MAX_DOUBTS: u32 = 8;
const TOO_SLOW: &str = "the cluster is too slow for a lock of";

/// The key's value.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Claim {
    /// Random for each call of `Client::lock`.
    holder: String,
    /// Tells this claim from an earlier one of the same call, whose outcome was unknown and which may yet be applied.
    attempt: u64,
}

impl Client {
    /// Waits until `key` has no value, and takes it as a lock that renews itself in the background.
    pub fn lock(&self, key: impl Into<String>) -> Acquire {
        Acquire { client: self.linearizable(), key: key.into(), ttl: DEFAULT_TTL, wait: None }
    }
}

/// Made by [`Client::lock`]. Await it.
#[derive(Debug)]
#[must_use = "nothing is sent until it is awaited"]
pub struct Acquire {
    client: Client,
    key: String,
    ttl: Duration,
    wait: Option<Duration>,
}

impl Acquire {
    /// How long the lock outlives a holder that has died, rounded up to whole seconds. 10 seconds by default.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Duration::from_secs(whole_seconds(ttl).min(MAX_TTL_SECONDS)), ..self }
    }

    /// Gives up after this long, with [`Error::is_condition_failed`]. Zero tries once. By default it waits for ever.
    ///
    /// Once the cluster has answered, the wait outlasts any outage, and one that ends during an outage gives its error.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait: Some(wait), ..self }
    }

    async fn run(self) -> Result<Lock, Error> {
        let (began, mut claim) = (Instant::now(), Claim { holder: format!("{:032x}", fastrand::u128(..)), attempt: 0 });
        let patience = || self.wait.map_or(Duration::MAX, |wait| wait.saturating_sub(began.elapsed()));
        let mut vacancies = Vacancies::of(&self.client, &self.key);
        // A failure here most likely means a wrong endpoint, which should be said at once.
        let mut held = self.client.get(&self.key).await?;
        loop {
            match self.claim(&mut claim, &mut held).await {
                Ok(Some(lock)) => return Ok(lock),
                Ok(None) if patience().is_zero() => {
                    let taken = format!("another holder has the lock {:?}", self.key);
                    return Err(ApiError::new(code::CONDITION_FAILED, taken).into());
                }
                Ok(None) => {
                    let vacancy = vacancies.next(held.map(|item| item.version));
                    timeout(patience().min(LOOK_AT_LEAST_EVERY), vacancy).await.ok();
                }
                Err(error) if is_outage(&error) && !patience().is_zero() => pause().await,
                Err(error) => return Err(error),
            }
            held = loop {
                match self.client.get(&self.key).await {
                    Err(error) if is_outage(&error) && !patience().is_zero() => pause().await,
                    read => break read?,
                }
            };
        }
    }

    /// Takes the lock unless another holder has it. `held` is the latest read of the key, before and after.
    async fn claim(&self, claim: &mut Claim, held: &mut Option<Item>) -> Result<Option<Lock>, Error> {
        let (Self { client, key, ttl, .. }, mut doubts) = (self, 0);
        loop {
            claim.attempt += 1;
            let put = client.put(key, &*claim).ttl(*ttl);
            let put = match &*held {
                None => put.if_absent(),
                Some(item) if claim_in(key, item)?.holder == claim.holder => put.if_version(item.version),
                Some(_) => return Ok(None),
            };
            let sent = Instant::now();
            let doubt = match put.await {
                Ok(Written { version, .. }) if sent.elapsed() < *ttl / RENEWALS_PER_TTL * 2 => {
                    let lease =
                        Lease { client: client.clone(), key: key.clone(), ttl: *ttl, claim: claim.clone(), version };
                    return Ok(Some(Lock::hold(lease, sent)));
                }
                Ok(_) => Error::Unreachable(format!("{TOO_SLOW} {ttl:?}")),
                Err(error) if error.is_outcome_unknown() => error,
                Err(error) if error.is_condition_failed() => return Ok(None),
                Err(error) => return Err(error),
            };
            doubts += 1;
            if doubts > MAX_DOUBTS {
                return Err(doubt);
            }
            // This shows whether the claim stands.
            *held = client.get(key).await?;
        }
    }
}

/// Whether the cluster may serve the same request later.
fn is_outage(error: &Error) -> bool {
    match error {
        Error::Unreachable(reason) => !reason.starts_with(TOO_SLOW),
        Error::Api(answer) => [503, 504].contains(&answer.status()),
        _ => false,
    }
}

async fn pause() {
    sleep(RETRY_AFTER.mul_f64(0.5 + fastrand::f64())).await;
}

/// Tells a waiter when the key may have become free.
struct Vacancies {
    watch: Watch,
    /// The claim that the watch's member has found expired. By its proposer's clock it may stand a little longer.
    expired: Option<Version>,
}

impl Vacancies {
    fn of(client: &Client, key: &str) -> Self {
        Self {
            watch: client.with_consistency(Consistency::One).watch_key(key).only_changes().without_values(),
            expired: None,
        }
    }

    async fn next(&mut self, claim: Option<Version>) {
        while claim.is_none() || claim != self.expired {
            match self.watch.next().await {
                Ok(Event::Put { .. }) => {}
                Ok(event) => {
                    return self.expired = claim.filter(|_| matches!(event, Event::Delete { expired: true, .. }));
                }
                Err(_) => break,
            }
        }
        pause().await;
    }
}

impl IntoFuture for Acquire {
    type Output = Result<Lock, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

/// A value that never expires is no lock, and waiting for it would never end.
fn claim_in(key: &str, item: &Item) -> Result<Claim, Error> {
    if item.expires_at.is_none() {
        return Err(Error::Conversion(format!("the key {key:?} has a value that never expires, so it is no lock")));
    }
    Ok(item.json().unwrap_or(Claim { holder: String::new(), attempt: 0 }))
}

/// A lock that is held. Dropping it releases it in the background.
///
/// No lock can stop a holder that is paused just after it has checked. So send [`Lock::token`] with each request to
/// what the lock protects, and have that refuse a token below the highest that it has seen.
#[derive(Debug)]
#[must_use = "it is released when it is dropped"]
pub struct Lock {
    token: Version,
    /// The sender is dropped when the lock is lost.
    trusted_until: watch::Receiver<Instant>,
    /// Dropped to release the lock.
    keep: oneshot::Sender<()>,
    task: JoinHandle<Result<(), Error>>,
}

impl Lock {
    fn hold(mut lease: Lease, sent: Instant) -> Self {
        let ((extend, trusted_until), (keep, mut released)) =
            (watch::channel(lease.trusted_until(sent)), oneshot::channel());
        let token = lease.version;
        lease.client.key_timeout = Some(lease.ttl / RENEWALS_PER_TTL);
        let task = tokio::spawn(async move {
            tokio::select! {
                () = lease.keep_renewing(sent, extend) => {}
                _ = &mut released => return lease.release().await,
            }
            // A lock that counts as lost is left to its holder, who may still be stopping its work.
            released.await.ok();
            lease.release().await
        });
        Self { token, trusted_until, keep, task }
    }

    /// The fencing token: above that of every earlier holder, as a value and as text. Renewals do not change it.
    pub fn token(&self) -> Version {
        self.token
    }

    /// False once it has been taken away, or has not been renewed for four fifths of its TTL.
    pub fn is_held(&self) -> bool {
        self.trusted_until.has_changed().is_ok() && Instant::now() < *self.trusted_until.borrow()
    }

    /// Ends when the lock is no longer held. Select on it beside the work that needs the lock.
    pub async fn lost(&self) {
        let mut trusted_until = self.trusted_until.clone();
        while trusted_until.changed().await.is_ok() {}
    }

    /// When the lock counts as lost unless it is renewed first. Its key expires a fifth of the TTL later.
    pub fn deadline(&self) -> std::time::Instant {
        self.trusted_until.borrow().into_std()
    }

    /// Waits for a renewal that moves the deadline beyond `known`, and gives the new one, or `None` if the lock is lost.
    /// With it, another process can stop the work in time even while this one is paused.
    pub async fn deadline_after(&self, known: std::time::Instant) -> Option<std::time::Instant> {
        let mut trusted_until = self.trusted_until.clone();
        let renewed = trusted_until.wait_for(|deadline| deadline.into_std() > known).await.is_ok();
        (renewed && self.is_held()).then(|| self.deadline())
    }

    /// Deletes the key, unless another holder has it by now. After an error it expires by itself.
    pub async fn release(self) -> Result<(), Error> {
        drop(self.keep);
        self.task.await.map_err(Error::unknown)?
    }
}

struct Lease {
    client: Client,
    key: String,
    ttl: Duration,
    claim: Claim,
    version: Version,
}

impl Lease {
    fn trusted_until(&self, sent: Instant) -> Instant {
        sent + self.ttl.mul_f64(TRUSTED_SHARE)
    }

    /// Ends when the lock is lost.
    async fn keep_renewing(&mut self, mut sent: Instant, extend: watch::Sender<Instant>) {
        loop {
            sleep_until(sent + self.ttl / RENEWALS_PER_TTL).await;
            let deadline = self.trusted_until(sent);
            // Once it has counted as lost it stays so, even if a late renewal succeeds.
            let renewed = timeout_at(deadline, self.renew()).await.ok().flatten().filter(|_| Instant::now() < deadline);
            let Some(renewed) = renewed else { return };
            sent = renewed;
            extend.send_replace(self.trusted_until(sent));
        }
    }

    /// When the renewal that succeeded was sent, or `None` if the key is no longer this holder's.
    async fn renew(&mut self) -> Option<Instant> {
        loop {
            let (sent, put) = (Instant::now(), self.client.put(&self.key, &self.claim).ttl(self.ttl));
            match put.if_version(self.version).await {
                Ok(written) => {
                    self.version = written.version;
                    return Some(sent);
                }
                Err(error) if error.is_condition_failed() => match self.own_version().await {
                    Ok(version) => self.version = version?,
                    Err(_) => sleep(RETRY_AFTER).await,
                },
                Err(_) => sleep(RETRY_AFTER).await,
            }
        }
    }

    /// The key's version if it has this claim. A renewal whose outcome was unknown may have changed it.
    async fn own_version(&self) -> Result<Option<Version>, Error> {
        let is_own = |item: &Item| item.json::<Claim>().is_ok_and(|claim| claim == self.claim);
        Ok(self.client.get(&self.key).await?.filter(is_own).map(|item| item.version))
    }

    async fn release(mut self) -> Result<(), Error> {
        self.client.key_timeout = None;
        loop {
            match self.client.delete(&self.key).if_version(self.version).await {
                Err(error) if error.is_condition_failed() => match self.own_version().await? {
                    Some(version) => self.version = version,
                    None => return Ok(()),
                },
                other => return other.map(drop),
            }
        }
    }
}
