//! Carries requests between nodes, and loses, delays and repeats them.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures::future::BoxFuture;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, sleep_until},
};
use understudy_cluster::MemberId;
use understudy_e2e::fuzz;
use understudy_node::replication::rpc::{CallError, Rejection, Transport};

use crate::{
    chance, millis,
    scheduler::{self, Process},
    trace,
    world::World,
};

/// A client's write that is passed on. It is never sent twice, and the second copy would be a write of its own.
const FORWARDED_WRITES: [&str; 2] = ["write", "propose"];
/// The request that spreads layouts.
const PROBE: &str = "probe";
const MAX_CALLS_AT_ONE_INSTANT: usize = 1 << 16;

type Answer = Result<Bytes, CallError>;

pub struct Network {
    calls: mpsc::Sender<(Call, oneshot::Sender<Answer>)>,
    /// From, to, and until when.
    cuts: RefCell<BTreeMap<(MemberId, MemberId), Instant>>,
    probes_lost_until: RefCell<BTreeMap<MemberId, Instant>>,
    filters: RefCell<Vec<Filter>>,
    /// The share of messages, in percent, that meet each kind of trouble, and until when.
    pub noise: Cell<(u32, Instant)>,
    pub garbles: Cell<bool>,
    writes_under_way: Cell<usize>,
}

/// Singles out some kinds of request. `None` is any member.
pub struct Filter {
    pub from: Option<MemberId>,
    pub to: Option<MemberId>,
    pub kinds: &'static [&'static str],
    pub treatment: Treatment,
    pub until: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Treatment {
    Refuse,
    /// By up to some seconds.
    Delay,
    /// Until the filter ends.
    Hold,
}

#[derive(Clone)]
pub struct Call {
    from: MemberId,
    to: String,
    kind: &'static str,
    body: Bytes,
}

struct Port {
    id: MemberId,
    calls: mpsc::Sender<(Call, oneshot::Sender<Answer>)>,
}

impl Transport for Port {
    fn call(&self, address: &str, kind: &'static str, body: Bytes) -> BoxFuture<'static, Answer> {
        let (caller, answer) = oneshot::channel();
        let call = Call { from: self.id.clone(), to: address.into(), kind, body };
        assert!(self.calls.try_send((call, caller)).is_ok(), "{} floods the network", self.id);
        Box::pin(async {
            match answer.await {
                Ok(answer) => answer,
                // It vanished, and only the caller's own time limit ends the wait.
                Err(_) => std::future::pending().await,
            }
        })
    }
}

impl Network {
    pub fn new() -> (Self, mpsc::Receiver<(Call, oneshot::Sender<Answer>)>) {
        let (calls, queued) = mpsc::channel(MAX_CALLS_AT_ONE_INSTANT);
        let (cuts, probes_lost_until, filters, garbles, writes_under_way) = Default::default();
        (
            Self {
                calls,
                cuts,
                probes_lost_until,
                filters,
                noise: (0, Instant::now()).into(),
                garbles,
                writes_under_way,
            },
            queued,
        )
    }

    pub fn port(&self, id: MemberId) -> Arc<dyn Transport> {
        Arc::new(Port { id, calls: self.calls.clone() })
    }

    /// A write whose client has given up can still arrive, and would change a key under the last reads.
    pub async fn wait_for_late_writes(&self) {
        while self.writes_under_way.get() > 0 {
            sleep(Duration::from_millis(100)).await;
        }
    }

    pub fn cut(&self, from: &MemberId, to: &MemberId, until: Instant) {
        self.cuts.borrow_mut().insert((from.clone(), to.clone()), until);
    }

    pub fn lose_probes(&self, id: &MemberId, until: Instant) {
        self.probes_lost_until.borrow_mut().insert(id.clone(), until);
    }

    /// Returns its number.
    pub fn add_filter(&self, filter: Filter) -> usize {
        self.filters.borrow_mut().push(filter);
        self.filters.borrow().len() - 1
    }

    pub fn end_filter(&self, number: usize) {
        self.filters.borrow_mut()[number].until = Instant::now();
    }

    fn treatment(&self, from: &MemberId, to: &MemberId, kind: &str) -> Option<Treatment> {
        let is = |wanted: &Option<MemberId>, id| wanted.as_ref().is_none_or(|wanted| wanted == id);
        let applies = |it: &&Filter| {
            it.kinds.contains(&kind) && is(&it.from, from) && is(&it.to, to) && Instant::now() < it.until
        };
        self.filters.borrow().iter().find(applies).map(|filter| filter.treatment)
    }

    fn loses_probes(&self, id: &MemberId) -> bool {
        self.probes_lost_until.borrow().get(id).is_some_and(|until| *until > Instant::now())
    }

    fn cut_until(&self, from: &MemberId, to: &MemberId) -> Option<Instant> {
        self.cuts.borrow().get(&(from.clone(), to.clone())).copied().filter(|until| *until > Instant::now())
    }

    fn deliver(&self, message: Bytes) -> Bytes {
        trace::fingerprint(&message);
        if !self.garbles.get() || chance(85) {
            return message;
        }
        trace::count("garbled", 1);
        fuzz::mutate(&message, &mut fastrand::Rng::new()).into()
    }

    fn strikes(&self) -> bool {
        let (percent, until) = self.noise.get();
        Instant::now() < until && chance(percent)
    }
}

pub async fn run(world: Rc<World>, mut calls: mpsc::Receiver<(Call, oneshot::Sender<Answer>)>) {
    while let Some((call, caller)) = calls.recv().await {
        if !FORWARDED_WRITES.contains(&call.kind) && world.network.strikes() {
            trace::count("duplicated", 1);
            let (world, call) = (world.clone(), call.clone());
            scheduler::spawn_in(Process::OUTSIDE, async move {
                sleep(millis(0..8_000)).await;
                exchange(&world, call, None).await;
            });
        }
        let world = world.clone();
        scheduler::spawn_in(Process::OUTSIDE, async move {
            let (mut caller, writes) = (caller, usize::from(FORWARDED_WRITES.contains(&call.kind)));
            world.network.writes_under_way.update(|count| count + writes);
            // The server drops a request whose connection has closed, if it hears of that.
            let hangs_up = chance(50).then_some(&mut caller);
            if world.network.strikes() {
                // The caller's side is reset, and the request still arrives.
                caller.send(Err(CallError::Lost("connection reset".into()))).ok();
                sleep(millis(0..3_000)).await;
                exchange(&world, call, None).await;
            } else if let Some(answer) = exchange(&world, call, hangs_up).await {
                caller.send(answer).ok();
            }
            world.network.writes_under_way.update(|count| count - writes);
        });
    }
}

/// `None` if the caller hears nothing.
async fn exchange(world: &World, call: Call, hangs_up: Option<&mut oneshot::Sender<Answer>>) -> Option<Answer> {
    let (network, Call { from, to, kind, body }) = (&world.network, call);
    let machine = world.machine(&to)?;
    if kind == PROBE && (network.loses_probes(&from) || network.loses_probes(&machine.id)) {
        return None;
    }
    if (network.cut_until(&from, &machine.id).is_some() && chance(30)) || network.strikes() {
        sleep(millis(1..1_000)).await;
        return Some(Err(CallError::Unreachable("no route".into())));
    }
    match network.treatment(&from, &machine.id, kind) {
        None => {}
        Some(Treatment::Refuse) => {
            sleep(world.latency()).await;
            return Some(Err(CallError::Refused("filtered".into())));
        }
        Some(Treatment::Delay) => sleep(millis(500..3_000)).await,
        Some(Treatment::Hold) => {
            while network.treatment(&from, &machine.id, kind) == Some(Treatment::Hold) {
                sleep(Duration::from_millis(20)).await;
            }
        }
    }
    travel(world, &from, &machine.id).await?;
    let Some(node) = machine.node() else {
        // A host that has lost its power says nothing.
        return machine.has_power.get().then_some(Err(CallError::PortClosed));
    };
    let body = network.deliver(body);
    let (mut answered, answer) = oneshot::channel();
    scheduler::spawn_in(node.process, async move {
        let answer = tokio::select! {
            biased;
            answer = node.coordinator.dispatch(kind, &body) => answer,
            () = answered.closed() => return,
        };
        let as_heard = |rejection| match rejection {
            Rejection::Misdirected(cause) => CallError::Unreachable(cause),
            Rejection::Unsupported(cause) => CallError::Unsupported(cause),
        };
        answered.send(answer.map_err(as_heard)).ok();
    });
    let answer = match hangs_up {
        None => answer.await,
        Some(caller) => tokio::select! {
            biased;
            answer = answer => answer,
            () = caller.closed() => return None,
        },
    };
    travel(world, &machine.id, &from).await?;
    Some(match answer {
        Ok(answer) if !network.strikes() => answer.map(|reply| network.deliver(reply)),
        _ => Err(CallError::Lost("connection reset".into())),
    })
}

/// One way. `None` if the message never arrives.
async fn travel(world: &World, from: &MemberId, to: &MemberId) -> Option<()> {
    let network = &world.network;
    let delay = if network.strikes() { millis(50..5_000) } else { Duration::ZERO };
    sleep(world.latency() + delay).await;
    match network.cut_until(from, to) {
        // TCP keeps trying, so a message can arrive long after its sender has given up.
        Some(healed) if chance(50) => sleep_until(healed + millis(0..3_000)).await,
        Some(_) => return None,
        None if network.strikes() => return None,
        None => {}
    }
    Some(())
}
