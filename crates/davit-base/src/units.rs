//! Sizes and durations as people write them, in flags and in files.

use std::{fmt, marker::PhantomData, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{Error, Result};

/// A number of bytes. `4Gi`, `4GiB`, `4G` and `4096M` are all 4 × 2³⁰; only `kB`, `MB`, `GB` and `TB` are decimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(transparent)]
pub struct Size(pub u64);

/// A length of time: `250ms`, `30s`, `1h30m`, `365d`. A bare number is seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HumanDuration(pub Duration);

/// Splits `1.5h30m` into `1.5`, `h` and `30m`.
fn term(text: &str) -> (&str, &str, &str) {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (unit, rest) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
    (number, unit.trim(), rest)
}

/// `number` times `unit`, exactly, rounded down.
fn scale(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(unit.into())? / divisor).try_into().ok()
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let wrong = || Error::usage(format!("`{text}` is not a size such as 4GiB, 512M or 1048576"));
        let (number, unit, "") = term(text.trim()) else { return Err(wrong()) };
        let unit = unit.to_ascii_lowercase();
        let factor = match unit.as_str() {
            "" | "b" if !number.contains('.') => 1,
            _ => {
                let (prefix, suffix) = unit.split_at_checked(1).ok_or_else(wrong)?;
                let base: u64 = match suffix {
                    "" | "i" | "ib" => 1024,
                    "b" => 1000,
                    _ => return Err(wrong()),
                };
                base.pow((1..).zip(["k", "m", "g", "t"]).find(|(_, known)| *known == prefix).ok_or_else(wrong)?.0)
            }
        };
        scale(number, factor).map(Size).ok_or_else(wrong)
    }
}

/// Rounded for people: `1.5 GiB`.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit =
            [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")].into_iter().find(|(bits, _)| self.0 >> bits > 0);
        f.pad(&match unit {
            Some((bits, name)) if self.0.trailing_zeros() >= bits => format!("{} {name}", self.0 >> bits),
            Some((bits, name)) => format!("{:.1} {name}", self.0 as f64 / (1u64 << bits) as f64),
            None => format!("{} B", self.0),
        })
    }
}

impl FromStr for HumanDuration {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const SECOND: u64 = 1_000_000_000;
        let wrong = || Error::usage(format!("`{text}` is not a duration such as 30s, 1h30m or 7d"));
        let (mut rest, mut total) = (text.trim(), 0u64);
        loop {
            let (number, unit, after) = term(rest);
            let nanos = match unit {
                "" if number == text.trim() => SECOND,
                "ms" => SECOND / 1000,
                "s" => SECOND,
                "m" => 60 * SECOND,
                "h" => 3600 * SECOND,
                "d" => 86_400 * SECOND,
                _ => return Err(wrong()),
            };
            total = scale(number, nanos).and_then(|part| total.checked_add(part)).ok_or_else(wrong)?;
            if after.is_empty() {
                return Ok(HumanDuration(Duration::from_nanos(total)));
            }
            rest = after;
        }
    }
}

impl fmt::Display for HumanDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.0.as_millis();
        let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
        let fits = |unit: u128| millis.is_multiple_of(unit) && unit <= millis.max(1000);
        let (unit, name) = units.into_iter().find(|(unit, _)| fits(*unit)).unwrap_or((1, "ms"));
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
        for (text, millis) in [("250ms", 250), ("30", 30_000), ("1h30m", 5_400_000), ("1.5h", 5_400_000)] {
            assert_eq!(text.parse::<HumanDuration>().unwrap().0.as_millis(), millis, "{text}");
        }
        for text in ["", "h", "1h30", "-1s", "1y"] {
            assert!(text.parse::<HumanDuration>().is_err(), "{text}");
        }
        for text in ["0s", "250ms", "90s", "2h", "365d"] {
            assert_eq!(text.parse::<HumanDuration>().unwrap().to_string(), text);
        }
    }
}
