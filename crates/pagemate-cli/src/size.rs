//! Sizes and addresses as people type and read them.

/// The units, each 1,024 times the one before.
const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A number that was typed with or without a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    /// No unit: the context says whether it counts bytes or pages.
    Plain(u64),
    /// It had a unit, and is this many bytes.
    Bytes(u64),
}

/// Reads a number of bytes, or an address: `512M`, `512m`, `512MiB`, `512 MB`, `1.5G`,
/// `0x2000_0000` or `536870912`. Every unit is a power of 1,024, as is usual for memory.
pub fn parse(text: &str) -> Result<u64, String> {
    let (Quantity::Plain(bytes) | Quantity::Bytes(bytes)) = parse_quantity(text)?;
    Ok(bytes)
}

/// As [`parse`], and tells whether there was a unit.
pub fn parse_quantity(text: &str) -> Result<Quantity, String> {
    let text = text.trim();
    let malformed =
        || format!("`{text}` is not a size: expected one like 4096, 512M or 0x2000_0000");
    let too_large = || format!("`{text}` is too large: it does not fit 64 bits");
    if text.contains(',') {
        return Err(format!(
            "the comma in `{text}` is ambiguous: group digits with `_`, and write fractions with `.`"
        ));
    }

    let (radix, rest) = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(rest) => (16, rest),
        None => (10, text),
    };
    let in_number = |c: char| c.is_digit(radix) || c == '_' || c == '.' && radix == 10;
    let (number, unit) = rest.split_at(rest.find(|c| !in_number(c)).unwrap_or(rest.len()));
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let shift = match unit.trim_start() {
        "" => None,
        unit => Some(unit_shift(unit).ok_or_else(malformed)?),
    };
    if whole.is_empty() || fraction.contains('.') {
        return Err(malformed());
    }

    if may_be_thousands(whole, fraction, shift.unwrap_or(0) > 0) {
        return Err(format!(
            "the point in `{text}` is ambiguous: group thousands with `_`, and write a fraction \
             with more or fewer than three digits"
        ));
    }

    let fraction = fraction.trim_end_matches('0');
    let digits = u128::from_str_radix(&format!("{whole}{fraction}"), radix).ok();
    let scaled = digits.and_then(|digits| digits.checked_mul(1 << shift.unwrap_or(0)));
    let divisor = 10u128.checked_pow(fraction.len() as u32);
    let (scaled, divisor) = scaled.zip(divisor).ok_or_else(too_large)?;
    if scaled % divisor != 0 && shift.unwrap_or(0) == 0 {
        return Err(format!("`{text}` is not a whole number"));
    }
    let value = u64::try_from(scaled / divisor).map_err(|_| too_large())?;
    Ok(shift.map_or(Quantity::Plain(value), |_| Quantity::Bytes(value)))
}

/// Whether `whole.fraction` is how much of the world writes thousands. Eighths of a unit, as in
/// `1.125G`, have no shorter spelling, and are fractions.
fn may_be_thousands(whole: &str, fraction: &str, has_unit: bool) -> bool {
    let is_eighths = has_unit && matches!(fraction, "125" | "375" | "625" | "875");
    whole.len() <= 3 && !whole.starts_with('0') && fraction.len() == 3 && !is_eighths
}

/// Whether `word` is a unit, as in `512 MB`.
pub fn is_unit(word: &str) -> bool {
    unit_shift(word).is_some()
}

fn unit_shift(unit: &str) -> Option<u32> {
    let power = match unit.to_ascii_uppercase().as_bytes() {
        b"B" | b"BYTE" | b"BYTES" => 0,
        [prefix] | [prefix, b'B' | b'I'] | [prefix, b'I', b'B'] => {
            b"KMGTP".iter().position(|known| known == prefix)? + 1
        }
        _ => return None,
    };
    Some(power as u32 * 10)
}

/// `bytes` for a reader: `512 MiB`, `317.3 MiB`.
pub fn human(bytes: u64) -> String {
    let power = bytes.checked_ilog2().unwrap_or(0) / 10;
    let (scale, unit) = (1u64 << (power * 10), UNITS[power as usize]);
    if bytes.is_multiple_of(scale) {
        format!("{} {unit}", bytes / scale)
    } else {
        format!("{:.1} {unit}", bytes as f64 / scale as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_size() {
        let spellings = "512M|512m|512MiB|512 MB|512mb| 512\u{a0}Mi |0x2000_0000|0X20000000|\
                         536_870_912|0.5G|524288k|536870912 bytes|0x200M";
        for text in spellings.split('|') {
            assert_eq!(parse(text), Ok(512 << 20), "{text}");
        }
    }

    #[test]
    fn a_point_that_cannot_group_thousands_starts_a_fraction() {
        let sizes = ["0.500K", "1.125K", "1.50K", "1024.000", "2.0"].map(parse);
        assert_eq!(sizes, [512, 1152, 1536, 1024, 2].map(Ok));
    }

    #[test]
    fn a_unit_tells_bytes_from_a_count() {
        assert_eq!(parse_quantity("5"), Ok(Quantity::Plain(5)));
        assert_eq!(parse_quantity("5B"), Ok(Quantity::Bytes(5)));
        assert_eq!(parse_quantity("0x1b"), Ok(Quantity::Plain(27)));
    }

    #[test]
    fn what_is_no_size_is_refused_with_its_cause() {
        for (text, cause) in [
            ("", "not a size"),
            ("M", "not a size"),
            ("-1", "not a size"),
            ("12Q", "not a size"),
            ("1.2.3M", "not a size"),
            ("1,5G", "ambiguous"),
            ("1.000", "ambiguous"),
            ("16.384", "ambiguous"),
            ("1.024 MB", "ambiguous"),
            ("1.5", "not a whole number"),
            ("99999999T", "too large"),
            ("0x1_0000_0000_0000_0000", "too large"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_in_the_largest_unit() {
        let shown = [0, 1023, 1536, 512 << 20, u64::MAX].map(human);
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "512 MiB", "16.0 EiB"]);
    }
}
