//! Rewrites the JSON that Go's protobuf library accepts and prost-reflect does not.
//!
//! There are two such forms: base64 with line breaks, and a whole number with a fraction or an
//! exponent, given in a string or for an enum. A request is rewritten only after it has failed to
//! parse as it is.

use prost_reflect::{Kind, MessageDescriptor};
use serde_json::Value;

/// No 64-bit integer has more digits than this.
const MAX_DIGITS: usize = 20;

pub fn message(descriptor: &MessageDescriptor, json: &mut Value) {
    let Value::Object(members) = json else { return };
    for (name, json) in members {
        let field =
            descriptor.get_field_by_json_name(name).or_else(|| descriptor.get_field_by_name(name));
        match (field, json) {
            (Some(field), Value::Array(items)) => {
                items.iter_mut().for_each(|item| value(&field.kind(), item));
            }
            (Some(field), json) => value(&field.kind(), json),
            (None, _) => {}
        }
    }
}

fn value(kind: &Kind, json: &mut Value) {
    match (kind, &mut *json) {
        (Kind::Message(descriptor), _) => message(descriptor, json),
        (Kind::Bytes, Value::String(base64)) => base64.retain(|c| c != '\r' && c != '\n'),
        (Kind::Enum(_), Value::Number(number)) => {
            if let Some(whole) =
                whole_number(&number.to_string()).and_then(|digits| digits.parse().ok())
            {
                *number = whole;
            }
        }
        (Kind::Enum(_) | Kind::String | Kind::Bool | Kind::Float | Kind::Double, _) => {}
        // The other kinds are integers.
        (_, Value::String(number)) => {
            if let Some(whole) = whole_number(number) {
                *number = whole;
            }
        }
        _ => {}
    }
}

/// Returns the plain digits of a number such as `6.0e1`, if it is whole. No float is involved,
/// because a lease's id needs all of its 64 bits.
fn whole_number(text: &str) -> Option<String> {
    let (sign, text) = text.split_at(usize::from(text.starts_with('-')));
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (integer, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if !is_digits(integer) || !is_digits(fraction) {
        return None;
    }
    let exponent = i64::from(exponent.parse::<i32>().ok()?);
    let all = format!("{integer}{fraction}");
    let up_to_last_nonzero = all.trim_end_matches('0');
    let significant = up_to_last_nonzero.trim_start_matches('0');
    if significant.is_empty() {
        return Some("0".into());
    }
    let zeros = exponent + integer.len() as i64 - up_to_last_nonzero.len() as i64;
    let zeros = usize::try_from(zeros).ok().filter(|&zeros| zeros < MAX_DIGITS)?;
    Some(format!("{sign}{significant}{}", "0".repeat(zeros)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_number_keeps_every_digit() {
        for text in ["60.0", "6e1", "6E+1", "600e-1", "0.6e2", "60.000"] {
            assert_eq!(whole_number(text).as_deref(), Some("60"), "{text}");
        }
        assert_eq!(whole_number("-0.0e5").as_deref(), Some("0"));
        assert_eq!(whole_number("-9.223372036854775807e18"), Some((-i64::MAX).to_string()));
        for text in ["60.5", "6e-1", "60.", ".5e1", "", "-", "6e", " 60", "1e99", "1e9999999999"] {
            assert_eq!(whole_number(text), None, "{text}");
        }
    }
}
