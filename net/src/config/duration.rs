//! Durations as people write them: `68ms`, `0.46ms`, `30s`.

use std::time::Duration;

use super::ConfigError;

const UNITS: [(&str, f64); 7] =
    [("us", 1e3), ("µs", 1e3), ("ms", 1e6), ("s", 1e9), ("m", 60e9), ("min", 60e9), ("h", 3600e9)];

/// Nothing waits longer, and arithmetic on anything shorter cannot overflow.
const LONGEST: Duration = Duration::from_secs(365 * 86_400);

pub fn parse_duration(text: &str) -> Result<Duration, ConfigError> {
    let wrong = || ConfigError::new(format_args!("{text:?} is not a duration; write one like 68ms, 0.46ms or 30s"));
    let trimmed = text.trim();
    if trimmed == "0" {
        return Ok(Duration::ZERO);
    }
    let (number, unit) = trimmed.split_at(trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').ok_or_else(wrong)?);
    let (_, nanos) = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim_start())).ok_or_else(wrong)?;
    let duration = Duration::from_nanos((number.parse::<f64>().map_err(|_| wrong())? * nanos).round() as u64);
    if duration > LONGEST {
        return Err(ConfigError::new(format_args!("{text:?} is longer than a year")));
    }
    Ok(duration)
}

/// The inverse of [`parse_duration`].
pub fn format_duration(duration: Duration) -> String {
    if duration.subsec_nanos() == 0 {
        format!("{}s", duration.as_secs())
    } else {
        format!("{}ms", duration.as_nanos() as f64 / 1e6)
    }
}
