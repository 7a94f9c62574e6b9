//! The way to a cluster on Kubernetes. It goes through kubectl, so every kind of login works.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

const MISSING: &str = "cannot run kubectl; is it installed?";

#[derive(clap::Args)]
pub struct Named {
    /// A GmuCluster, reached through kubectl with its own token [as kubectl gmu: the namespace's only one]
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    /// Its namespace [default: kubectl's]
    #[arg(long, short)]
    namespace: Option<String>,
    /// The kubectl context [default: the current one]
    #[arg(long)]
    context: Option<String>,
    /// The kubectl configuration [default: kubectl's]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<String>,
}

/// A forwarded port, which closes when this is dropped.
pub struct Tunnel {
    pub endpoint: String,
    forward: Child,
}

/// A cluster that was found.
pub struct Found<'a> {
    named: &'a Named,
    name: String,
    resource: Value,
}

fn is_plugin() -> bool {
    env::args_os()
        .next()
        .is_some_and(|program| Path::new(&program).file_stem().is_some_and(|name| name == "kubectl-gmu"))
}

/// The command line. kubectl's users also put its flags before the command, so those move behind it.
pub fn arguments() -> Vec<OsString> {
    let (mut arguments, mut end) = (Vec::from_iter(env::args_os()), 1);
    while let Some(flag) = arguments.get(end).and_then(|argument| argument.to_str()) {
        let (name, width) = flag.split_once('=').map_or((flag, 2), |(name, _)| (name, 1));
        if !["-n", "--namespace", "--context", "--kubeconfig", "--cluster"].contains(&name) {
            arguments[1..=end].rotate_right(1);
            break;
        }
        end += width;
    }
    arguments
}

impl Named {
    pub fn is_given(&self) -> bool {
        [&self.cluster, &self.namespace, &self.context, &self.kubeconfig].iter().any(|flag| flag.is_some())
    }

    pub fn is_meant(&self) -> bool {
        self.is_given() || is_plugin()
    }

    pub fn find(&self) -> Result<Found<'_>> {
        let mut resources = match &self.cluster {
            Some(name) => vec![self.get(&format!("gmuclusters.gmu.io/{name}"))?],
            None => serde_json::from_value(self.get("gmuclusters.gmu.io")?["items"].take())?,
        };
        let mut names: Vec<_> = resources
            .iter()
            .map(|it| it["metadata"]["name"].as_str().unwrap_or_default().to_owned())
            .collect();
        match names.len() {
            0 => bail!("the namespace has no GmuCluster; pass --namespace"),
            1 => Ok(Found { named: self, name: names.remove(0), resource: resources.remove(0) }),
            _ => bail!("the namespace has {}; pass --cluster", names.join(", ")),
        }
    }

    fn kubectl(&self) -> Command {
        let mut command = Command::new("kubectl");
        for (flag, value) in
            [("namespace", &self.namespace), ("context", &self.context), ("kubeconfig", &self.kubeconfig)]
        {
            command.args(value.as_ref().map(|value| format!("--{flag}={value}")));
        }
        // Standard input may be the value to put.
        command.stdin(Stdio::null());
        command
    }

    fn get(&self, object: &str) -> Result<Value> {
        let output = self.kubectl().args(["get", "--output=json", object]).output().context(MISSING)?;
        ensure!(
            output.status.success(),
            "cannot get {object}: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// The first of these entries that a Secret has.
    fn secret(&self, name: &str, keys: &[&str]) -> Result<Vec<u8>> {
        let secret = self.get(&format!("secret/{name}"))?;
        let entry = keys.iter().find_map(|key| secret["data"][key].as_str());
        Ok(STANDARD
            .decode(entry.with_context(|| format!("the Secret {name} has no {}", keys.join(" or ")))?)?)
    }
}

/// What a command does with the cluster, which decides the token that it takes.
#[derive(Clone, Copy)]
pub enum Need {
    Keys,
    Admin,
}

/// The Secret that has the cluster's `ca.crt`, if clients must use TLS.
fn authorities_secret(cluster: &str, security: &Value) -> Option<String> {
    let named = ["caSecretName", "tlsSecretName"].into_iter().find_map(|field| security[field].as_str());
    (security["clientTls"] == true).then(|| named.map_or(format!("{cluster}-tls"), str::to_owned))
}

impl Found<'_> {
    pub fn token(&self, need: Need) -> Result<String> {
        let roles = match need {
            Need::Keys => &["read-write", "admin", "read-only"][..],
            Need::Admin => &["admin"],
        };
        let token = self.named.secret(&format!("{}-credentials", self.name), roles);
        Ok(String::from_utf8(token.context("set GMU_TOKEN, or get access to the cluster's credentials")?)?)
    }

    /// None unless clients must use TLS.
    pub fn authorities(&self) -> Result<Option<Vec<u8>>> {
        let secret = authorities_secret(&self.name, &self.resource["spec"]["security"]);
        secret.map(|secret| self.named.secret(&secret, &["ca.crt"])).transpose()
    }

    pub fn tunnel(&self) -> Result<Tunnel> {
        let mut command = self.named.kubectl();
        command.args(["port-forward", "--address=127.0.0.1", &format!("service/{}", self.name), ":7400"]);
        let forward = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().context(MISSING)?;
        let mut tunnel = Tunnel { endpoint: String::new(), forward };
        let (news, complaints) =
            tunnel.forward.stdout.take().zip(tunnel.forward.stderr.take()).context("kubectl has no pipes")?;
        let (mut news, mut line) = (BufReader::new(news), String::new());
        news.read_line(&mut line)?;
        // "Forwarding from 127.0.0.1:PORT -> 7400"
        let Some(port) = line.split([' ', ':']).nth(3) else {
            bail!("cannot reach {}: {}", self.name, io::read_to_string(complaints)?.trim())
        };
        tunnel.endpoint = format!("localhost:{port}");
        // It writes a line for each connection, and stops when a pipe is full or closed.
        thread::spawn(move || io::copy(&mut news, &mut io::sink()));
        thread::spawn(move || io::copy(&mut { complaints }, &mut io::sink()));
        Ok(tunnel)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        let _ = self.forward.kill().and_then(|()| self.forward.wait());
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_authorities_come_from_the_secret_that_the_operator_uses() {
        let secret = |security| authorities_secret("demo", &security);
        assert_eq!(secret(json!({"tlsSecretName": "own"})), None);
        assert_eq!(secret(json!({"clientTls": true})).unwrap(), "demo-tls");
        assert_eq!(secret(json!({"clientTls": true, "tlsSecretName": "own"})).unwrap(), "own");
        assert_eq!(
            secret(json!({"clientTls": true, "tlsSecretName": "own", "caSecretName": "ca"})).unwrap(),
            "ca"
        );
    }
}
