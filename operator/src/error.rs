//! Why a pass, or one step of it, failed.

use kube::core::Status;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action}: {}", cause(.source))]
    Api { action: String, source: Box<kube::Error> },
    #[error("cannot make a certificate: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error("the pass took too long; is the API server reachable?")]
    TimedOut,
}

fn cause(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

impl Error {
    /// For `map_err`. `action` completes "cannot ...".
    pub fn during(action: impl Into<String>) -> impl FnOnce(kube::Error) -> Self {
        move |source| Self::Api { action: action.into(), source: Box::new(source) }
    }

    fn status(&self) -> Option<&Status> {
        let Self::Api { source, .. } = self else { return None };
        let kube::Error::Api(status) = source.as_ref() else { return None };
        Some(status)
    }

    /// Someone else acted first, or a disruption budget said "not now". Both are routine.
    pub fn is_race(&self) -> bool {
        self.status().is_some_and(|status| matches!(status.code, 404 | 409 | 429))
    }

    pub fn is_name_clash(&self) -> bool {
        self.status().is_some_and(|status| status.reason == "AlreadyExists")
    }

    /// The API server understood the request and declined it, so a person has to change something.
    pub fn is_refusal(&self) -> bool {
        // It answers 500 to a manifest with an unknown field, which a podTemplate can bring in.
        let is_malformed = |status: &Status| status.message.contains("failed to create typed patch object");
        self.status().is_some_and(|status| matches!(status.code, 400 | 403 | 422) || is_malformed(status))
    }
}
