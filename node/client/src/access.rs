//! How a client gets into a cluster that is not open.

use std::fmt;

use gmu_transport::Dialer;

use crate::{Client, Error, ErrorKind};

/// A token and, if the cluster serves TLS, whom to trust. By default there is neither.
#[derive(Clone, Default)]
#[must_use]
pub struct Access {
    token: Option<String>,
    authorities: Option<Vec<u8>>,
}

impl Access {
    /// Sends this token with every call.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Connects with TLS, and trusts these authorities: the PEM of the cluster's `ca.crt`.
    pub fn tls(self, authorities: impl Into<Vec<u8>>) -> Self {
        Self { authorities: Some(authorities.into()), ..self }
    }

    pub(crate) fn dialer(&self) -> Result<Dialer, Error> {
        let unfit = |cause| {
            Error::new(ErrorKind::Invalid, "bad_authority", format!("the CA file is not usable: {cause}"))
        };
        let dialer =
            self.authorities.as_deref().map(Dialer::trusting).transpose().map_err(unfit)?.unwrap_or_default();
        self.token.iter().try_for_each(|token| set_token(&dialer, token)).map(|()| dialer)
    }
}

impl Client {
    /// Replaces the token, for this client and all its clones.
    pub fn set_token(&self, token: &str) -> Result<(), Error> {
        set_token(self.dialer(), token)
    }
}

fn set_token(dialer: &Dialer, token: &str) -> Result<(), Error> {
    dialer.bearer.set(token).map_err(|cause| Error::new(ErrorKind::Invalid, "bad_token", cause))
}

impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Access").field("tls", &self.authorities.is_some()).finish_non_exhaustive()
    }
}
