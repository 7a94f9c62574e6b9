//! The flags of the commands that call a cluster.

use std::{env, fs, path::PathBuf, sync::OnceLock, time::Duration};

use anyhow::{Context, Result, ensure};
use gmu_client::{Access, Client, Freshness};
use gmu_engine::Database;

use crate::choices::Consistency;
use crate::kubectl::{Named, Need, Tunnel};

const DEFAULT_ENDPOINT: &str = "127.0.0.1:7400";

/// The flags besides an address that say how to get in. A token is no flag, since others can read those.
#[derive(clap::Args)]
pub struct AccessFlags {
    /// Connect with TLS, and trust this file's authorities. The token comes from GMU_TOKEN
    #[arg(long, env = "GMU_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    #[command(flatten)]
    pub named: Named,
    #[arg(skip)]
    tunnel: OnceLock<Tunnel>,
}

impl AccessFlags {
    /// Finds the cluster on Kubernetes if one is named, or if this is `kubectl gmu` and has no endpoint.
    pub fn open(&self, endpoints: &[String], need: Need) -> Result<(Vec<String>, Access)> {
        let read = |path: &PathBuf| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        let mut token = env::var("GMU_TOKEN").ok().filter(|token| !token.trim().is_empty());
        let (mut authorities, mut endpoints) = (self.ca.as_ref().map(read).transpose()?, endpoints.to_vec());
        ensure!(
            endpoints.is_empty() || !self.named.is_given(),
            "give either --endpoint or the flags for Kubernetes"
        );
        if self.named.is_meant() && endpoints.is_empty() {
            let cluster = self.named.find()?;
            token = Some(token.map_or_else(|| cluster.token(need), Ok)?);
            authorities = if authorities.is_some() { authorities } else { cluster.authorities()? };
            let tunnel = cluster.tunnel()?;
            endpoints = vec![self.tunnel.get_or_init(|| tunnel).endpoint.clone()];
        }
        let access = token.into_iter().fold(Access::default(), Access::token);
        Ok((endpoints, authorities.into_iter().fold(access, Access::tls)))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Client options")]
pub struct Remote {
    /// A node's gRPC address. Give several, with commas, to go on when one fails [default: GMU_ENDPOINT, or 127.0.0.1:7400]
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    endpoint: Vec<String>,
    #[command(flatten)]
    access: AccessFlags,
    /// The database, from 0 to 15. A backup and a restore cover them all
    #[arg(long, env = "GMU_DATABASE", value_name = "N", default_value = "0")]
    pub database: Database,
    /// How long a request is retried, up to 3 minutes
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = humantime::parse_duration)]
    pub timeout: Duration,
    /// Print results and errors as JSON
    #[arg(long)]
    pub json: bool,
}

impl Remote {
    pub async fn connect(&self) -> Result<Client> {
        Ok(self.connect_to_cluster().await?.with_database(self.database.number()).await?)
    }

    /// For a command that concerns no one database.
    pub async fn connect_to_cluster(&self) -> Result<Client> {
        self.connect_with(Need::Keys).await
    }

    pub async fn connect_as_admin(&self) -> Result<Client> {
        self.connect_with(Need::Admin).await
    }

    async fn connect_with(&self, need: Need) -> Result<Client> {
        let inherited = env::var("GMU_ENDPOINT").ok().filter(|text| !text.is_empty());
        let client = match self.access.open(&self.endpoint, need)? {
            (endpoints, access)
                if endpoints.is_empty()
                    && let Some(text) = inherited =>
            {
                Client::connect_with(text.split(','), &access).await?
            }
            (endpoints, access) if endpoints.is_empty() => {
                match Client::connect_with([DEFAULT_ENDPOINT], &access).await {
                    Err(error) if error.kind() == gmu_client::ErrorKind::Unavailable => {
                        return Err(error)
                            .context("no cluster found; start one with `gmu dev`, or pass --endpoint");
                    }
                    connected => connected?,
                }
            }
            (endpoints, access) => Client::connect_with(endpoints, &access).await?,
        };
        Ok(client.with_timeout(self.timeout))
    }

    pub async fn connect_for(&self, reading: &ReadFlags) -> Result<Client> {
        Ok(self.connect().await?.with_freshness(match reading.consistency {
            Consistency::Fresh => Freshness::Fresh,
            Consistency::Cached => Freshness::Cached,
        }))
    }
}

#[derive(clap::Args)]
pub struct ReadFlags {
    /// How recent the snapshot must be
    #[arg(long, value_enum, default_value = "fresh")]
    consistency: Consistency,
}
