//! The flags of the commands that call a cluster.

use std::time::Duration;

use anyhow::{Context, Result};
use gmu_client::{Client, Freshness};

const DEFAULT_ENDPOINT: &str = "127.0.0.1:7400";

#[derive(clap::Args)]
#[command(next_help_heading = "Client options")]
pub struct Remote {
    /// A node's gRPC address. Give several, with commas, to go on when one fails
    #[arg(long, env = "GMU_ENDPOINT", value_name = "HOST:PORT", value_delimiter = ',', default_value = DEFAULT_ENDPOINT)]
    endpoint: Vec<String>,
    /// How long a request is retried
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = humantime::parse_duration)]
    pub timeout: Duration,
    /// Print results and errors as JSON
    #[arg(long)]
    pub json: bool,
}

impl Remote {
    pub async fn connect(&self) -> Result<Client> {
        let client = Client::connect(&self.endpoint).await;
        let client = if self.endpoint == [DEFAULT_ENDPOINT] {
            client.context("no cluster found; start one with `gmu dev`, or pass --endpoint")?
        } else {
            client?
        };
        Ok(client.with_timeout(self.timeout))
    }

    pub async fn connect_for(&self, reading: &Reading) -> Result<Client> {
        Ok(self.connect().await?.with_freshness(match reading.consistency {
            Consistency::Fresh => Freshness::Fresh,
            Consistency::Cached => Freshness::Cached,
        }))
    }
}

#[derive(clap::Args)]
pub struct Reading {
    /// How recent the snapshot must be
    #[arg(long, value_enum, default_value = "fresh")]
    consistency: Consistency,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Consistency {
    /// It has every acknowledged commit
    Fresh,
    /// It may come from a cache, within the staleness bound
    Cached,
}
