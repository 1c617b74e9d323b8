//! Sizes and durations as people write them, in flags and in files.

use std::{fmt, marker::PhantomData, str::FromStr, time::Duration};

use jiff::SignedDuration;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{Error, Result};

/// A number of bytes. `4Gi`, `4GiB`, `4G` and `4096M` are all 4 × 2³⁰; only `kB`, `MB`, `GB` and `TB` are decimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(transparent)]
pub struct Size(pub u64);

/// A length of time: `250ms`, `30s`, `1h30m`, `365d`. A bare number is seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HumanDuration(pub Duration);

/// A number and its unit, such as `1.5` and `h`.
struct Term<'a> {
    number: &'a str,
    unit: &'a str,
}

impl<'a> Term<'a> {
    /// Returns the first term of `text`, and the text after it.
    fn split_first(text: &'a str) -> (Self, &'a str) {
        let number_end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, rest) = text.split_at(number_end);
        let unit_end = rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len());
        let (unit, rest) = rest.split_at(unit_end);
        (Self { number, unit: unit.trim() }, rest)
    }

    /// The exact number of bytes, rounded down.
    fn bytes(&self) -> Option<u64> {
        let unit = bytes_per_unit(self.unit)?;
        if unit == 1 && self.number.contains('.') {
            return None;
        }
        let (whole, fraction) = self.number.split_once('.').unwrap_or((self.number, ""));
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        (digits.checked_mul(unit.into())? / divisor).try_into().ok()
    }

    fn duration(&self) -> Option<SignedDuration> {
        // jiff wants a digit on each side of a point.
        let number = self.number.strip_suffix('.').unwrap_or(self.number);
        if number.is_empty() {
            return None;
        }
        let parse = |unit: &str| format!("0{number}{unit}").parse::<SignedDuration>().ok();
        match self.unit {
            "ms" | "s" | "m" | "h" => parse(self.unit),
            // To jiff a day is a calendar unit, with no fixed length and no fractions.
            "d" => parse("h")?.checked_mul(24),
            _ => None,
        }
    }
}

fn bytes_per_unit(unit: &str) -> Option<u64> {
    let unit = unit.to_ascii_lowercase();
    if unit.is_empty() || unit == "b" {
        return Some(1);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let base: u64 = match suffix {
        "" | "i" | "ib" => 1024,
        "b" => 1000,
        _ => return None,
    };
    let exponent = match prefix {
        "k" => 1,
        "m" => 2,
        "g" => 3,
        "t" => 4,
        _ => return None,
    };
    Some(base.pow(exponent))
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (term, rest) = Term::split_first(text.trim());
        match term.bytes() {
            Some(bytes) if rest.is_empty() => Ok(Self(bytes)),
            _ => Err(Error::usage(format!("`{text}` is not a size such as 4GiB, 512M or 1048576"))),
        }
    }
}

/// Rounded for people: `1.5 GiB`.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [(u64, &str); 4] = [(1 << 40, "TiB"), (1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
        let Self(bytes) = *self;
        let text = match UNITS.into_iter().find(|(unit, _)| bytes >= *unit) {
            Some((unit, name)) if bytes.is_multiple_of(unit) => format!("{} {name}", bytes / unit),
            Some((unit, name)) => format!("{:.1} {name}", bytes as f64 / unit as f64),
            None => format!("{bytes} B"),
        };
        f.pad(&text)
    }
}

/// Adds up the terms, which may come in any order.
fn parse_duration(text: &str) -> Option<Duration> {
    let (mut term, mut rest) = Term::split_first(text);
    if term.number == text {
        term.unit = "s";
    }
    let mut total = term.duration()?;
    while !rest.is_empty() {
        (term, rest) = Term::split_first(rest);
        total = total.checked_add(term.duration()?)?;
    }
    // At most 584 years, so that adding it to an `Instant` cannot overflow.
    u64::try_from(total.as_nanos()).ok().map(Duration::from_nanos)
}

impl FromStr for HumanDuration {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let duration = parse_duration(text.trim()).map(Self);
        duration.ok_or_else(|| Error::usage(format!("`{text}` is not a duration such as 30s, 1h30m or 7d")))
    }
}

/// In the largest unit that needs no fraction: `90s`, `2h`.
impl fmt::Display for HumanDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [(u128, &str); 4] = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
        let millis = self.0.as_millis();
        if millis == 0 {
            return f.write_str("0s");
        }
        let (unit, name) = UNITS.into_iter().find(|(unit, _)| millis.is_multiple_of(*unit)).unwrap_or((1, "ms"));
        write!(f, "{}{name}", millis / unit)
    }
}

/// Reads a value that a file may give as a number or as text.
struct NumberOrText<T>(&'static str, PhantomData<T>);

impl<T: FromStr<Err = Error>> de::Visitor<'_> for NumberOrText<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(NumberOrText("a size such as \"4GiB\"", PhantomData))
    }
}

impl<'de> Deserialize<'de> for HumanDuration {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(NumberOrText("a duration such as \"30s\"", PhantomData))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for text in ["4Gi", "4GiB", "4096M", " 4 gib ", "4294967296", "0.00390625T"] {
            assert_eq!(text.parse::<Size>().unwrap(), Size(4 << 30), "{text}");
        }
        assert_eq!("1.5GB".parse::<Size>().unwrap(), Size(1_500_000_000));
        for text in ["", "G", "-1", "1.5", "4X", "4G4", "99999999999T", "1,5G", "4é"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
        assert_eq!([Size(3 << 29).to_string(), Size(512 << 20).to_string()], ["1.5 GiB", "512 MiB"]);
    }

    #[test]
    fn durations() {
        for (text, millis) in [
            ("250ms", 250),
            ("30", 30_000),
            ("1h30m", 5_400_000),
            ("1.5h", 5_400_000),
            ("30m 1h", 5_400_000),
            (".5d", 43_200_000),
            ("2.", 2000),
        ] {
            assert_eq!(text.parse::<HumanDuration>().unwrap().0.as_millis(), millis, "{text}");
        }
        for text in ["", "h", "1h30", "-1s", "1y", ".s", "999999d"] {
            assert!(text.parse::<HumanDuration>().is_err(), "{text}");
        }
        for text in ["0s", "250ms", "90s", "2h", "365d"] {
            assert_eq!(text.parse::<HumanDuration>().unwrap().to_string(), text);
        }
    }
}
