//! Resolves the flags of distributed tracing.

use crate::config::error::Error;
use crate::config::raw::TraceFlags;
use crate::config::settings::Settings;
use crate::config::traces::TraceConfig;

pub fn resolve(flags: TraceFlags, settings: &Settings) -> Result<Option<TraceConfig>, Error> {
    let TraceFlags { enabled, address, service_name, instance_id, sampling_rate } = flags;
    if !enabled {
        return Ok(None);
    }
    let scheme = if address.starts_with("unix:") { "" } else { "http://" };
    let Ok(collector) = format!("{scheme}{address}").parse() else {
        let problem = format!("must be host:port or unix:///path, not {address:?}");
        return Err(settings.rule_error("distributed-tracing-address", problem));
    };
    let Ok(sampling_rate @ ..=TraceConfig::OUT_OF) = u32::try_from(sampling_rate) else {
        let problem = format!("must be from 0 to {}", TraceConfig::OUT_OF);
        return Err(settings.rule_error("distributed-tracing-sampling-rate", problem));
    };
    Ok(Some(TraceConfig { collector, service_name, instance_id, sampling_rate }))
}
