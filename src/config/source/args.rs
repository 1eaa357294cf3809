//! Reads the command line, in the syntax of Go's `flag` package.
//!
//! A flag starts with one dash or two. Its value follows `=` or is the next argument, except that a
//! boolean takes only the first form. If a flag is repeated, the last value is used.

use std::ffi::OsString;

use crate::config::error::Error;
use crate::config::flag::nearest;
use crate::config::origin::Origin;
use crate::config::settings::Settings;
use crate::config::table;
use crate::config::value::Value;

/// The action that the command line asks for, before the settings are resolved.
pub enum Request {
    Help,
    Version,
    Serve(Settings),
}

pub fn read(args: impl IntoIterator<Item = OsString>) -> Result<Request, Error> {
    let mut args = args
        .into_iter()
        .zip(1..)
        .map(|(arg, position)| arg.into_string().map_err(|_| Error::NotUnicode(position)))
        .peekable();
    if let Some(Ok(command)) = args.peek()
        && matches!(command.as_str(), "gateway" | "grpc-proxy")
    {
        return Err(Error::Proxy(command.clone()));
    }
    let mut settings = Settings::default();

    while let Some(arg) = args.next().transpose()? {
        if arg == "--" {
            break;
        }
        let undashed = arg.strip_prefix("--").or(arg.strip_prefix('-'));
        let Some(body) = undashed.filter(|body| !body.is_empty()) else {
            return Err(Error::Positional(arg));
        };
        let (name, attached) = match body.split_once('=') {
            Some((name, text)) => (name, Some(text)),
            None => (body, None),
        };
        if matches!(name, "h" | "help") {
            return Ok(Request::Help);
        }
        let flag = table::find(name).ok_or_else(|| Error::UnknownFlag {
            flag: format!("--{name}"),
            nearest: nearest(name, table::spellings().map(|(spelling, _)| spelling)),
        })?;
        let origin = Origin::Flag(name.to_owned());
        let text = match attached {
            Some(text) => text.to_owned(),
            None if flag.kind.is_switch() => "true".to_owned(),
            None => args.next().ok_or_else(|| Error::MissingValue(origin.clone()))??,
        };
        settings.set(flag, &text, origin)?;
    }

    if let Some(arg) = args.next().transpose()? {
        return Err(Error::Positional(arg));
    }
    match settings.get("version") {
        Some(version) if version.value == Value::Bool(true) => Ok(Request::Version),
        _ => Ok(Request::Serve(settings)),
    }
}
