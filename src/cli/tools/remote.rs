//! The flags by which a subcommand connects to a running cluster. They are the same as etcdctl's.

use std::path::PathBuf;
use std::time::Duration;

use chainfire_client::{Client, Error, IntoEndpoints};
use clap::Args;
use tonic::Code;

use super::args::duration;
use super::error::ToolResult;
use super::output::{Format, Table};
use crate::config::{Credentials, Password};
use crate::net::Dialer;
use crate::node::client;

#[derive(Args)]
pub struct RemoteArgs {
    #[command(flatten)]
    pub connection: ConnectionArgs,
    /// How to print the result
    #[arg(long, short, global = true, default_value = "table", help_heading = "Options")]
    pub write_out: Format,
}

#[derive(Args)]
#[command(next_help_heading = "Reaching the cluster")]
pub struct ConnectionArgs {
    /// The client URLs of the members, separated by commas
    #[arg(long, global = true, env = "ETCDCTL_ENDPOINTS", default_value = "localhost:2379")]
    endpoints: String,
    /// The trusted authorities for the members' certificates
    #[arg(long, global = true, env = "ETCDCTL_CACERT")]
    cacert: Option<PathBuf>,
    /// The certificate chain to present to the members
    #[arg(long, global = true, env = "ETCDCTL_CERT")]
    cert: Option<PathBuf>,
    /// The private key of --cert
    #[arg(long, global = true, env = "ETCDCTL_KEY")]
    key: Option<PathBuf>,
    /// The user to log in as, or user:password
    #[arg(long, global = true, env = "ETCDCTL_USER", hide_env_values = true)]
    user: Option<String>,
    /// That user's password
    #[arg(long, global = true, env = "ETCDCTL_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// How long each request may take
    #[arg(long, global = true, env = "ETCDCTL_COMMAND_TIMEOUT", default_value = "5s", value_parser = duration)]
    command_timeout: Duration,
}

impl RemoteArgs {
    pub fn run<T>(&self, work: impl AsyncFnOnce(Client) -> ToolResult<T>) -> ToolResult<T> {
        self.connection.run(work)
    }

    pub fn show(&self, work: impl AsyncFnOnce(Client) -> ToolResult<Table>) -> ToolResult<String> {
        Ok(self.run(work)?.render(self.write_out))
    }
}

impl ConnectionArgs {
    #[tokio::main(flavor = "current_thread")]
    pub async fn run<T>(&self, work: impl AsyncFnOnce(Client) -> ToolResult<T>) -> ToolResult<T> {
        work(self.client()?).await
    }

    /// Runs a request that etcd does not know. During a migration the endpoints may lead to etcd, and
    /// the other members are then tried.
    pub fn run_on_chainfire<T>(
        &self,
        request: impl AsyncFn(Client) -> chainfire_client::Result<T>,
    ) -> ToolResult<T> {
        let is_etcd = |error: &Error| matches!(error, Error::Refused { code, .. } if *code == Code::Unimplemented as i32);
        self.run(async |client| {
            match request(client.clone()).await {
                Err(error) if is_etcd(&error) => {}
                outcome => return Ok(outcome?),
            }
            let listed = client.members().await.unwrap_or_default();
            let listed = listed.into_iter().flat_map(|member| member.client_urls);
            let mut failure = "no member that responds runs Chainfire".into();
            for url in self.urls().into_iter().chain(listed) {
                match async { request(client.at(&url)?).await }.await {
                    Err(error) if is_etcd(&error) => {}
                    Err(error @ (Error::Unavailable(_) | Error::Setup(_))) => {
                        failure = error.into()
                    }
                    outcome => return Ok(outcome?),
                }
            }
            Err(failure)
        })
    }

    pub fn with_least_timeout(self, timeout: Duration) -> Self {
        Self { command_timeout: self.command_timeout.max(timeout), ..self }
    }

    /// Returns the endpoints, each with the scheme that the client uses for it.
    pub fn urls(&self) -> Vec<String> {
        let scheme = if self.cacert.is_some() || self.cert.is_some() { "https" } else { "http" };
        let with_scheme = |endpoint: String| match endpoint.contains("://") {
            true => endpoint,
            false => format!("{scheme}://{endpoint}"),
        };
        self.endpoints.as_str().into_endpoints().into_iter().map(with_scheme).collect()
    }

    /// Returns a dialer with the same TLS settings and timeout as the client, for HTTP requests.
    pub fn dialer(&self) -> ToolResult<Dialer> {
        let (cert, key, ca) = (self.cert.as_deref(), self.key.as_deref(), self.cacert.as_deref());
        Ok(Dialer::for_client(self.command_timeout, cert, key, ca, false)?)
    }

    fn client(&self) -> ToolResult<Client> {
        if self.cert.is_some() != self.key.is_some() {
            return Err("--cert and --key go together".into());
        }
        let (user, password) = match (&self.user, &self.password) {
            (Some(user), Some(password)) => (&**user, &**password),
            (Some(login), None) => login.split_once(':').unwrap_or((login, "")),
            (None, Some(_)) => return Err("--password needs --user".into()),
            (None, None) => ("", ""),
        };
        let (ca, cert, key) = (self.cacert.clone(), self.cert.clone(), self.key.clone());
        let credentials =
            Credentials { ca, cert, key, user: user.into(), password: Password(password.into()) };
        Ok(client::builder(&self.endpoints, &credentials)?.timeout(self.command_timeout).build()?)
    }
}
