//! Each scenario is a trace: something happens to the [`world::World`], and the planner's next step is checked.

mod bootstrap;
mod failover;
mod features;
mod guards;
mod health;
mod random;
mod rebalance;
mod requests;
mod rescale;
mod room;
#[cfg(feature = "server")]
mod routing;
mod world;
