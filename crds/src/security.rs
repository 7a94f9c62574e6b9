//! Who may reach a cluster. Members always use mutual TLS, and clients always need a token.

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Certificates and network access. Clients' tokens are in the Secret NAME-credentials.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct SecuritySpec {
    /// Requires TLS of clients, which is otherwise up to them. A change restarts the pods.
    pub client_tls: bool,
    /// A Secret of your own with tls.crt, tls.key and ca.crt, as cert-manager writes it. The certificate must
    /// have the DNS name NAME-peers.NAMESPACE.svc, and serve for both server and client authentication. By default
    /// the operator issues one in NAME-tls. It cannot change.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub tls_secret_name: Option<String>,
    /// A Secret whose ca.crt replaces that of tlsSecretName. It can hold two authorities while the certificate
    /// moves from one to the other. Setting it restarts the pods, and changing what it holds does not.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub ca_secret_name: Option<String>,
    /// Any change of this number replaces the operator's certificate authority now. No pod restarts.
    pub ca_revision: i32,
    /// Adds a NetworkPolicy. Leave it out for none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicySpec>,
}

/// Who may connect, besides the cluster's own pods and the operator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct NetworkPolicySpec {
    /// Who may use the client ports. By default, every pod in the namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clients: Option<Vec<NetworkPolicyPeer>>,
    /// Who else may use the HTTP port, which has the metrics.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub monitors: Vec<NetworkPolicyPeer>,
}
