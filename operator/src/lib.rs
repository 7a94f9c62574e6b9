//! The Kubernetes operator of gmu.
