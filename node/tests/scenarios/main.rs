//! Replication, one message at a time. The member `a` is real; its peers `b` and `c` say what each test has them say.

#![cfg(test)]

mod following;
mod linearizable;
mod probing;
mod purging;
mod reading;
mod script;
mod shipping;
mod wire;
