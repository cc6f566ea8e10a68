//! Quick passes over the columns of a file, for the checks of input.

use multiversion::multiversion;

/// R's missing integer.
pub const MISSING: i32 = i32::MIN;

/// The least and the greatest that is not missing; infinity and minus infinity if there is none.
#[multiversion(targets("x86_64+avx2"))]
pub fn integer_range(values: &[i32]) -> (f64, f64) {
    let (mut least, mut greatest) = (i32::MAX, MISSING);
    for &value in values {
        least = least.min(if value == MISSING { i32::MAX } else { value });
        greatest = greatest.max(value);
    }
    match greatest {
        MISSING => (f64::INFINITY, f64::NEG_INFINITY),
        _ => (least.into(), greatest.into()),
    }
}

/// As [`Iterator::any`], in vector registers.
#[multiversion(targets("x86_64+avx2"))]
pub fn any<T: Copy, F: Fn(T) -> bool>(values: &[T], is_sought: F) -> bool {
    for chunk in values.chunks(512) {
        // Only a loop that never stops early is vectorised.
        let mut found = 0_u64;
        for &value in chunk {
            found |= u64::from(is_sought(value));
        }
        if found != 0 {
            return true;
        }
    }
    false
}
