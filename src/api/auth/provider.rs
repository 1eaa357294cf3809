//! The kind of token that a member issues and accepts, as `--auth-token` chooses it.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use tracing::warn;

use super::jwt::Jwt;
use super::setup_error::{Problem, SetupError};
use super::simple::SimpleTokens;
use crate::config::{Config, parse_duration};

const DEFAULT_TTL: Duration = Duration::from_secs(300);

pub enum TokenProvider {
    Simple(SimpleTokens),
    Jwt(Box<Jwt>),
    /// There are no tokens, so only a certificate can identify a caller.
    None,
}

impl TokenProvider {
    pub fn new(config: &Config) -> Result<Self, SetupError> {
        Ok(tokens(&config.auth_token, config.auth_token_ttl)?)
    }
}

fn tokens(flag: &str, simple_ttl: u64) -> Result<TokenProvider, Problem> {
    let mut parts = flag.split(',');
    let kind = parts.next().unwrap_or_default();
    let mut options = BTreeMap::new();
    for part in parts {
        let (name, value) = part.split_once('=').ok_or_else(|| Problem::Option(part.into()))?;
        if options.insert(name, value).is_some() {
            return Err(Problem::Repeated(name.into()));
        }
    }
    let tokens = match kind {
        "simple" => TokenProvider::Simple(SimpleTokens::new(simple_ttl)),
        "jwt" => TokenProvider::Jwt(Box::new(jwt(&mut options)?)),
        "" => TokenProvider::None,
        _ => return Err(Problem::Kind(kind.into())),
    };
    for option in options.keys() {
        warn!(option, "ignoring an unknown option of --auth-token");
    }
    Ok(tokens)
}

/// Builds the JWT provider, and removes the options that it knows from `options`.
fn jwt(options: &mut BTreeMap<&str, &str>) -> Result<Jwt, Problem> {
    let mut take = |name| options.remove(name).filter(|value| !value.is_empty());
    let method = take("sign-method").unwrap_or_default();
    let algorithm = method.parse().map_err(|_| Problem::Method(method.into()))?;
    let ttl = take("ttl").map_or(Ok(DEFAULT_TTL), |text| {
        parse_duration(text).filter(|ttl| !ttl.is_zero()).ok_or_else(|| Problem::Ttl(text.into()))
    })?;
    let read = |path: &str| fs::read(path).map_err(|error| Problem::File(path.into(), error));
    let private = take("priv-key").map(read).transpose()?;
    let public = take("pub-key").map(read).transpose()?;
    Jwt::new(algorithm, private.as_deref(), public.as_deref(), ttl)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_flag_names_its_fault() {
        for (flag, fault) in [
            ("oauth", "\"oauth\" is not a kind"),
            ("jwt,ttl", "\"ttl\" is not of the form"),
            ("jwt,ttl=1s,ttl=2s", "\"ttl\" is given twice"),
            ("jwt,sign-method=none", "sign-method=\"none\""),
            ("jwt,sign-method=RS256,ttl=-1s", "ttl=\"-1s\""),
            ("jwt,sign-method=RS256,ttl=1h30m", "needs priv-key or pub-key"),
            ("jwt,sign-method=HS256,priv-key=/dev/null", "priv-key does not hold"),
            ("jwt,sign-method=RS256,pub-key=/dev/null", "pub-key does not hold"),
            ("jwt,sign-method=RS256,pub-key=/dev/null/key", "cannot read \"/dev/null/key\""),
        ] {
            let problem = tokens(flag, 1).err().expect(flag).to_string();
            assert!(problem.contains(fault), "{flag}: {problem}");
        }
    }
}
