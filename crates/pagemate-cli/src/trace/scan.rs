//! Words and numbers in bytes. Most of the time that a trace takes to read is spent here.

/// Stands in [`DIGIT_VALUES`] for `.` and `,`, which a timestamp may hold.
const POINT: u8 = 0xfe;

/// Each byte's value as a hexadecimal digit; above 15 if it is none.
const DIGIT_VALUES: [u8; 256] = {
    let mut values = [u8::MAX; 256];
    let mut value = 0;
    while value < 16 {
        let digit = b"0123456789abcdef"[value as usize];
        values[digit as usize] = value;
        values[digit.to_ascii_uppercase() as usize] = value;
        value += 1;
    }
    values[b'.' as usize] = POINT;
    values[b',' as usize] = POINT;
    values
};

/// The first word of `text`, and what follows it.
#[inline(always)]
pub(super) fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_start();
    text.split_at(word_length(text))
}

/// The bytes before the first blank or control character, looked at sixteen at a time.
#[inline(always)]
pub(super) fn word_length(text: &[u8]) -> usize {
    const EACH_BYTE: u128 = u128::from_le_bytes([1; 16]);
    let mut rest = text;
    while let Some((&chunk, after)) = rest.split_first_chunk() {
        let bytes = u128::from_le_bytes(chunk);
        // Subtracting `!` sets the top bit of the first byte that is below it, and of no earlier.
        let blanks = bytes.wrapping_sub(EACH_BYTE * u128::from(b'!')) & !bytes & (EACH_BYTE << 7);
        if blanks != 0 {
            return text.len() - rest.len() + blanks.trailing_zeros() as usize / 8;
        }
        rest = after;
    }
    text.len() - rest.len() + rest.iter().take_while(|&&byte| byte > b' ').count()
}

/// `text` without the decimal digits and points that it ends in.
#[inline(always)]
pub(super) fn without_number(mut text: &[u8]) -> &[u8] {
    while let [before @ .., last] = text
        && matches!(DIGIT_VALUES[usize::from(*last)], 0..10 | POINT)
    {
        text = before;
    }
    text
}

#[inline(always)]
pub(super) fn decimal(text: &[u8]) -> Option<u64> {
    digits::<10, 19>(text)
}

/// With or without `0x`.
pub(super) fn hexadecimal(text: &[u8]) -> Option<u64> {
    digits::<16, 16>(text.strip_prefix(b"0x").unwrap_or(text))
}

/// Hexadecimal after `0x`, and otherwise decimal.
#[inline(always)]
pub(super) fn number(text: &[u8]) -> Option<u64> {
    match text {
        [b'0', b'x' | b'X', rest @ ..] => digits::<16, 16>(rest),
        _ => decimal(text),
    }
}

/// A number in `RADIX`, in which `SAFE` digits cannot overflow.
#[inline(always)]
fn digits<const RADIX: u8, const SAFE: usize>(text: &[u8]) -> Option<u64> {
    if !(1..=SAFE).contains(&text.len()) {
        return long_number(text, RADIX);
    }
    let mut value = 0;
    for &byte in text {
        let digit = DIGIT_VALUES[usize::from(byte)];
        if digit >= RADIX {
            return None;
        }
        value = value * u64::from(RADIX) + u64::from(digit);
    }
    Some(value)
}

#[cold]
fn long_number(text: &[u8], radix: u8) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(text).ok()?, radix.into()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_ends_at_the_first_blank_whatever_its_bytes() {
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..5000 {
            let text: Vec<_> = (0..rng.usize(..50)).map(|_| rng.u8(24..)).collect();
            let expected = text.iter().take_while(|&&byte| byte > b' ').count();
            assert_eq!(word_length(&text), expected, "{text:?}");
        }
    }

    #[test]
    fn numbers_go_by_their_prefix_and_never_wrap() {
        for (text, expected) in [
            ("1534720", Some(1_534_720)),
            ("0x1A2b40", Some(0x1a_2b40)),
            ("18446744073709551615", Some(u64::MAX)),
            ("18446744073709551616", None),
            ("0x10000000000000000", None),
            ("1a", None),
            ("1.0", None),
            ("0x", None),
        ] {
            assert_eq!(number(text.as_bytes()), expected, "{text}");
        }
    }
}
