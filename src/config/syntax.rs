//! Parses booleans, integers and durations as Go programs do.

use std::time::Duration;

const NANOS_PER_UNIT: &[(&str, u64)] = &[
    ("ns", 1),
    ("us", 1_000),
    ("\u{b5}s", 1_000),
    ("\u{3bc}s", 1_000),
    ("ms", 1_000_000),
    ("s", 1_000_000_000),
    ("m", 60_000_000_000),
    ("h", 3_600_000_000_000),
];

pub fn boolean(text: &str) -> Option<bool> {
    match text {
        "1" | "t" | "T" | "true" | "TRUE" | "True" => Some(true),
        "0" | "f" | "F" | "false" | "FALSE" | "False" => Some(false),
        _ => None,
    }
}

/// Parses an integer literal. A prefix of `0x`, `0o`, `0b` or `0` selects the base, and `_` may
/// separate digits.
pub fn integer(text: &str) -> Option<i128> {
    let (sign, literal) = split_sign(text);
    if literal.starts_with('_') || literal.ends_with('_') || literal.contains("__") {
        return None;
    }
    let (radix, digits) = match literal.as_bytes() {
        [b'0', b'x' | b'X', ..] => (16, &literal[2..]),
        [b'0', b'o' | b'O', ..] => (8, &literal[2..]),
        [b'0', b'b' | b'B', ..] => (2, &literal[2..]),
        [b'0', ..] => (8, literal),
        _ => (10, literal),
    };
    if digits.contains(['+', '-']) {
        return None;
    }
    let magnitude = i128::from_str_radix(&digits.replace('_', ""), radix).ok()?;
    Some(sign * magnitude)
}

/// Parses a duration such as `1h30m` or `-.5s` into nanoseconds.
pub fn duration(text: &str) -> Option<i64> {
    let (sign, mut rest) = split_sign(text);
    if rest == "0" {
        return Some(0);
    }
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut total: i128 = 0;
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !is_numeric(c))?);
        let (unit, tail) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
        let (_, nanos) = NANOS_PER_UNIT.iter().find(|(name, _)| *name == unit)?;
        total = total.checked_add(scale(number, i128::from(*nanos))?)?;
        if tail.is_empty() {
            return i64::try_from(sign * total).ok();
        }
        rest = tail;
    }
}

/// Multiplies the decimal `number` by `unit`, and rounds down.
fn scale(number: &str, unit: i128) -> Option<i128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') {
        return None;
    }
    // Further decimal places are worth far less than a nanosecond, and could overflow.
    let places = fraction.len().min(18);
    let digits: i128 = format!("{whole}{}", &fraction[..places]).parse().ok()?;
    Some(digits.checked_mul(unit)? / 10_i128.pow(places as u32))
}

fn split_sign(text: &str) -> (i128, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// Parses a duration in Go's syntax. A negative duration is refused.
pub fn parse_duration(text: &str) -> Option<Duration> {
    duration(text)?.try_into().ok().map(Duration::from_nanos)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_take_go_prefixes_and_separators() {
        let cases = [
            ("0", 0),
            ("+7", 7),
            ("-12", -12),
            ("0x1F", 31),
            ("010", 8),
            ("0o17", 15),
            ("0b101", 5),
            ("1_000", 1000),
            ("0x_f", 15),
        ];
        for (text, value) in cases {
            assert_eq!(integer(text), Some(value), "{text}");
        }
        for text in
            ["", "-", "08", "0x", "1.0", "1e3", " 1", "_1", "1_", "1__0", "--1", "0x-1", "8GB"]
        {
            assert_eq!(integer(text), None, "{text}");
        }
    }

    #[test]
    fn durations_add_up_their_parts() {
        let cases = [
            ("0", 0),
            ("-0", 0),
            ("1h30m", 5_400_000_000_000),
            ("1.5s", 1_500_000_000),
            ("-.5ms", -500_000),
            ("2.us", 2_000),
            ("3µs4ns", 3_004),
            ("0.3333333333333333333333s", 333_333_333),
            ("9223372036854775807ns", i64::MAX),
        ];
        for (text, nanos) in cases {
            assert_eq!(duration(text), Some(nanos), "{text}");
        }
        for text in ["", "5", "s", ".s", "1d", "1h 2m", "1h2", "1.2.3s", "1s-1s", "2562048h"] {
            assert_eq!(duration(text), None, "{text}");
        }
    }
}
