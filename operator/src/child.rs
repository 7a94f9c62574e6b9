//! The objects that a cluster owns.

use gmu_crds::GmuClusterSpec;
use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{ConfigMap, Service, ServiceAccount};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::api::{ApiResource, DynamicObject};
use kube::{Api, Client};

use crate::names::{Names, Tier};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Child {
    ServiceAccount,
    Role,
    RoleBinding,
    View,
    PeerService,
    ClientService,
    Intent,
    Budget,
    StatefulSet,
    CacheService,
    CacheDeployment,
    NetworkPolicy,
    Restore,
    ImageCheck,
}

impl Child {
    /// The children that every cluster has, and that wait for no other step.
    pub const FIXED: [Self; 6] = [
        Self::ServiceAccount,
        Self::Role,
        Self::RoleBinding,
        Self::View,
        Self::PeerService,
        Self::ClientService,
    ];

    pub const CACHE_TIER: [Self; 2] = [Self::CacheService, Self::CacheDeployment];

    /// The children that a cluster has only if its spec asks for them, or only for a while.
    pub const OPTIONAL: [Self; 5] =
        [Self::CacheService, Self::CacheDeployment, Self::NetworkPolicy, Self::Restore, Self::ImageCheck];

    pub fn is_wanted_by(self, spec: &GmuClusterSpec) -> bool {
        match self {
            Self::CacheService | Self::CacheDeployment => spec.cache_tier.is_some(),
            Self::NetworkPolicy => spec.security.network_policy.is_some(),
            Self::Restore => spec.restore_from.is_some(),
            _ => true,
        }
    }

    pub fn tier(self) -> Tier {
        match self {
            Self::CacheService | Self::CacheDeployment => Tier::Cache,
            Self::Restore | Self::ImageCheck => Tier::Job,
            _ => Tier::Storage,
        }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        Self::FIXED.into_iter().chain([Self::Intent, Self::Budget, Self::StatefulSet]).chain(Self::OPTIONAL)
    }

    pub fn name(self, names: &Names) -> String {
        let cluster = &names.cluster;
        match self {
            Self::ServiceAccount | Self::Role | Self::RoleBinding => format!("{cluster}-node"),
            Self::View => format!("{cluster}-view"),
            Self::Intent => format!("{cluster}-intent"),
            Self::CacheService | Self::CacheDeployment => format!("{cluster}-cache"),
            Self::PeerService => names.peer_service(),
            Self::Restore => format!("{cluster}-restore"),
            Self::ImageCheck => format!("{cluster}-check"),
            Self::ClientService | Self::Budget | Self::StatefulSet | Self::NetworkPolicy => cluster.clone(),
        }
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::ServiceAccount => ApiResource::erase::<ServiceAccount>(&()),
            Self::Role => ApiResource::erase::<Role>(&()),
            Self::RoleBinding => ApiResource::erase::<RoleBinding>(&()),
            Self::View | Self::Intent => ApiResource::erase::<ConfigMap>(&()),
            Self::CacheDeployment => ApiResource::erase::<Deployment>(&()),
            Self::PeerService | Self::ClientService | Self::CacheService => {
                ApiResource::erase::<Service>(&())
            }
            Self::NetworkPolicy => ApiResource::erase::<NetworkPolicy>(&()),
            Self::Restore | Self::ImageCheck => ApiResource::erase::<Job>(&()),
            Self::Budget => ApiResource::erase::<PodDisruptionBudget>(&()),
            Self::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
        }
    }

    /// Its kind and name, for a message.
    pub fn title(self, names: &Names) -> String {
        format!("{} {}", self.resource().kind, self.name(names))
    }

    pub fn api(self, client: &Client, names: &Names) -> Api<DynamicObject> {
        Api::namespaced_with(client.clone(), &names.namespace, &self.resource())
    }
}
