//! Understudy on Kubernetes; `make e2e` runs these. They take turns, since they share the operator and the nodes.
//!
//! A cluster is slow to make, so each test leads one through several steps, and a step's name states what it shows.

mod admission;
mod backup;
mod bed;
mod counter;
mod helm;
mod mistakes;
mod monitoring;
mod plugin;
mod readme;
mod rollout;
mod sandbox;
mod scale;
mod security;
mod story;
mod tenancy;
mod watchers;
mod zookeeper;
