//! The Kubernetes operator of Understudy.
