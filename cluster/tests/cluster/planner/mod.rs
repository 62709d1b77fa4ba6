//! Each scenario is a trace: something happens to the [`world::World`], and the planner's next step is checked.

mod bootstrap;
mod failover;
mod guards;
mod random;
mod requests;
mod rescale;
mod world;
