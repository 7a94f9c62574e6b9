//! The Kubernetes resource types of gmu.
