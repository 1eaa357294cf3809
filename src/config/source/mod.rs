//! Reads the settings that the operator gave.
//!
//! With `--config-file`, all settings come from etcd's YAML file. Otherwise they come from flags,
//! then environment variables, then Chainfire's TOML file, in that order of precedence.
//!
//! The syntax of each value is checked as it is read. Each value records its origin, so that a
//! later error can name it. Defaults and rules are left to `resolve` and `rules`.

mod args;
mod encoding;
mod environment;
mod file;
mod toml;
mod yaml;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

pub use self::args::Request;
use self::environment::Environment;
use super::error::{Error, Notice};

pub fn read(
    args: impl IntoIterator<Item = OsString>,
    environment: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Request, Error> {
    let mut settings = match args::read(args)? {
        Request::Serve(settings) => settings,
        other => return Ok(other),
    };
    let environment = Environment::new(environment);
    let flag = settings.get("config-file").filter(|path| !path.text.is_empty());
    let path = flag.map(|path| Path::new(&path.text));
    let Some(path) = path.or(environment.config_file()) else {
        environment.read_into(&mut settings)?;
        if let Some(path) = settings.get("config").map(|path| PathBuf::from(&path.text))
            && !path.as_os_str().is_empty()
        {
            toml::read_into(&path, &mut settings)?;
        }
        return Ok(Request::Serve(settings));
    };

    let mut from_file = file::read(path)?;
    let flags = settings.iter().filter(|setting| setting.flag.name != "config-file");
    let overridden = flags.map(|setting| setting.origin.clone()).chain(environment.origins());
    from_file.notices.extend(overridden.map(Notice::Overridden));
    Ok(Request::Serve(from_file))
}
