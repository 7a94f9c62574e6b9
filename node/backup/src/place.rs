//! Where a backup is: a folder, or a prefix in an S3 bucket.

use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, fs};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    BackoffConfig, Certificate, ClientConfigKey, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig,
};

/// How long a request to S3 is repeated.
const RETRY_FOR: Duration = Duration::from_secs(60);

/// Each way to give credentials, with all the variables that it needs. Without one that is complete, the library would
/// try the cloud's metadata address unasked.
const CREDENTIAL_SOURCES: [&[&str]; 5] = [
    &["AWS_ACCESS_KEY_ID"],
    &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
    &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
    &["AWS_METADATA_ENDPOINT"],
];

/// A folder of files, on a disk or in S3.
#[derive(Clone)]
pub struct Place {
    store: Arc<dyn ObjectStore>,
    path: Path,
    title: String,
}

impl Place {
    /// Reads `FOLDER` or `s3://BUCKET/PREFIX`. With `to_write`, a folder that is missing is made.
    pub fn open(text: &str, to_write: bool) -> Result<Self> {
        let (store, path): (Arc<dyn ObjectStore>, _) = match text.split_once("://") {
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                (Arc::new(bucket_named(bucket)?), Path::parse(prefix).context("the prefix is not usable")?)
            }
            Some((scheme, _)) => bail!("{scheme}:// is not supported; give a folder, or s3://BUCKET/PREFIX"),
            None => {
                to_write
                    .then(|| fs::create_dir_all(text))
                    .transpose()
                    .with_context(|| format!("cannot make the folder {text}"))?;
                ensure!(std::path::Path::new(text).is_dir(), "there is no folder {text}");
                let folder =
                    LocalFileSystem::new_with_prefix(text)?.with_fsync(true).with_automatic_cleanup(true);
                (Arc::new(folder), Path::default())
            }
        };
        Ok(Self { store, path, title: text.trim_end_matches('/').to_owned() })
    }

    pub(crate) fn inner(&self, name: &str) -> Self {
        Self { store: self.store.clone(), path: self.file(name), title: format!("{self}/{name}") }
    }

    pub(crate) async fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.store
            .put(&self.file(name), bytes.into())
            .await
            .map(drop)
            .with_context(|| format!("cannot write {self}/{name}"))
    }

    pub(crate) async fn read(&self, name: &str) -> Result<Option<Bytes>> {
        match async { self.store.get(&self.file(name)).await?.bytes().await }.await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            read => read.map(Some).with_context(|| format!("cannot read {self}/{name}")),
        }
    }

    pub(crate) async fn delete(&self, name: &str) -> Result<()> {
        match self.store.delete(&self.file(name)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            deleted => deleted.with_context(|| format!("cannot delete {self}/{name}")),
        }
    }

    /// The names of its files, and of its folders.
    pub(crate) async fn list(&self) -> Result<(Vec<String>, Vec<String>)> {
        let listed = self
            .store
            .list_with_delimiter(Some(&self.path))
            .await
            .with_context(|| format!("cannot list {self}"))?;
        let name = |path: &Path| path.filename().map(str::to_owned);
        Ok((
            listed.objects.iter().filter_map(|object| name(&object.location)).collect(),
            listed.common_prefixes.iter().filter_map(name).collect(),
        ))
    }

    fn file(&self, name: &str) -> Path {
        self.path.clone().join(name)
    }
}

fn check_credentials(is_set: impl Fn(&str) -> bool) -> Result<()> {
    if CREDENTIAL_SOURCES.iter().any(|names| names.iter().all(|name| is_set(name))) {
        return Ok(());
    }
    match CREDENTIAL_SOURCES.iter().find(|names| is_set(names[0])) {
        Some(names) => bail!("S3 needs credentials, and a pod's role takes both {}", names.join(" and ")),
        None => bail!(
            "S3 needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_METADATA_ENDPOINT for an \
             instance's role"
        ),
    }
}

fn bucket_named(bucket: &str) -> Result<impl ObjectStore + use<>> {
    ensure!(!bucket.is_empty(), "name a bucket, as in s3://BUCKET/PREFIX");
    check_credentials(|name| env::var_os(name).is_some())?;
    // The time ends the tries, and not their number.
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(5), ..BackoffConfig::default() };
    let retry = RetryConfig { backoff, max_retries: 1000, retry_timeout: RETRY_FOR };
    // Not every store that works like S3 has the bulk request.
    let mut builder = AmazonS3Builder::from_env().with_disable_bulk_delete(true);
    if let Some(file) = env::var_os("AWS_CA_BUNDLE").filter(|file| !file.is_empty()) {
        let options = trusting(file.as_ref());
        builder =
            builder.with_client_options(options.with_context(|| format!("AWS_CA_BUNDLE names {file:?}"))?);
    }
    // Only an endpoint that the user gave as http:// is ever plain.
    let builder = builder.with_config(AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp), "true");
    builder.with_bucket_name(bucket).with_retry(retry).build().context("the settings for S3 are not usable")
}

/// Options that trust the authorities in a file besides the system's, and keep what the variables set.
fn trusting(file: &std::path::Path) -> Result<ClientOptions> {
    let authorities = Certificate::from_pem_bundle(&fs::read(file).context("it cannot be read")?)?;
    ensure!(!authorities.is_empty(), "it has no certificate in PEM form");
    let mut options =
        authorities.into_iter().fold(ClientOptions::new(), ClientOptions::with_root_certificate);
    for (name, value) in
        env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
    {
        if let (true, Ok(AmazonS3ConfigKey::Client(key))) =
            (name.starts_with("AWS_"), name.to_lowercase().parse())
        {
            options = options.with_config(key, value);
        }
    }
    Ok(options)
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.title)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_of_a_role_does_not_fall_through_to_the_instance_s() {
        let check =
            |set: &[&str]| check_credentials(|name| set.contains(&name)).map_err(|error| error.to_string());
        assert!(check(&[]).is_err());
        assert!(check(&["AWS_WEB_IDENTITY_TOKEN_FILE"]).unwrap_err().contains("AWS_ROLE_ARN"));
        assert!(check(&["AWS_CONTAINER_CREDENTIALS_FULL_URI"]).unwrap_err().contains("TOKEN_FILE"));
        assert_eq!(check(&["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"]), Ok(()));
    }
}
