//! One spelling for each decimal number. Digits are moved as text, so none is ever rounded away.

use crate::error::{Error, Result};
use crate::escape;

/// Whole numbers up to this many digits are written in full, which covers 256-bit integers.
const MAX_PLAIN_DIGITS: i64 = 80;
/// Fractions are written in full up to this many zeros after the point, as in JavaScript.
const MAX_LEADING_ZEROS: i64 = 5;

/// Whether a valid JSON number is plainly in its canonical spelling already, as most are.
pub fn is_plain(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let mut has_point = false;
    for &byte in unsigned {
        match byte {
            b'0'..=b'9' => {}
            b'.' => has_point = true,
            _ => return false,
        }
    }
    match has_point {
        true => !unsigned.ends_with(b"0") && !unsigned.starts_with(b"0.000000"),
        false => unsigned.len() as i64 <= MAX_PLAIN_DIGITS && text != b"-0",
    }
}

/// Writes a valid JSON number in its canonical spelling.
pub fn write(out: &mut String, text: &str) -> Result<()> {
    if is_plain(text.as_bytes()) {
        out.push_str(text);
        return Ok(());
    }
    respell(out, text)
}

fn respell(out: &mut String, text: &str) -> Result<()> {
    let unsigned = text.trim_start_matches('-');
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let exponent: i32 = exponent.parse().map_err(|_| {
        Error::new(format!("the exponent of {} is out of range", escape::quoted(text)))
    })?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = [whole, fraction].concat();
    let significant = all.trim_start_matches('0');
    let digits = significant.trim_end_matches('0');
    if digits.is_empty() {
        out.push('0');
        return Ok(());
    }
    out.push_str(&text[..text.len() - unsigned.len()]);

    // The number is 0.digits × 10^point.
    let point = significant.len() as i64 - fraction.len() as i64 + i64::from(exponent);
    let length = digits.len() as i64;
    let zeros = |count: i64| std::iter::repeat_n('0', count as usize);
    if 0 < point && point < length {
        let (whole, fraction) = digits.split_at(point as usize);
        out.extend([whole, ".", fraction]);
    } else if (length..=length.max(MAX_PLAIN_DIGITS)).contains(&point) {
        out.push_str(digits);
        out.extend(zeros(point - length));
    } else if (-MAX_LEADING_ZEROS..=0).contains(&point) {
        out.push_str("0.");
        out.extend(zeros(-point));
        out.push_str(digits);
    } else {
        let (first, rest) = digits.split_at(1);
        let separator = if rest.is_empty() { "" } else { "." };
        out.extend([first, separator, rest, &format!("e{:+}", point - 1)]);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    fn canonical(text: &str) -> String {
        let mut out = String::new();
        super::write(&mut out, text).unwrap();
        out
    }

    #[test]
    fn each_number_has_one_spelling() {
        for (expected, spellings) in [
            ("0", ["0", "-0.0", "0e99"]),
            ("1200", ["1200", "1200.00", "1.2E+3"]),
            ("-12.5", ["-12.50", "-125e-1", "-0.125e2"]),
            ("0.000001", ["1e-6", "0.0000010", "10e-7"]),
            ("1.5e-7", ["0.00000015", "15e-8", "1.50E-07"]),
            ("1e+400", ["1e400", "10e399", "0.1e401"]),
        ] {
            assert_eq!(spellings.map(canonical), [expected; 3]);
        }
    }

    #[test]
    fn a_plain_number_needs_no_respelling() {
        let zeros = |count| "0".repeat(count);
        let forms = |n| {
            let zeros = zeros(n);
            [
                format!("1{zeros}"),
                format!("0.{zeros}1"),
                format!("1.{zeros}1"),
                format!("0.0{zeros}"),
            ]
        };
        for unsigned in (0..90).flat_map(forms).chain(["0".into()]) {
            for text in [format!("-{unsigned}"), unsigned] {
                let mut respelled = String::new();
                super::respell(&mut respelled, &text).unwrap();
                assert_eq!(canonical(&text), respelled);
            }
        }
    }

    #[test]
    fn doubles_keep_their_value() {
        let mut rng = fastrand::Rng::with_seed(1);
        let doubles = std::iter::repeat_with(|| f64::from_bits(rng.u64(..)));
        for double in doubles.filter(|double| double.is_finite()).take(5000) {
            let spelled = canonical(&format!("{double:e}"));
            assert_eq!(spelled.parse(), Ok(double));
            assert_eq!(spelled, canonical(&format!("{double}")));
        }
    }
}
