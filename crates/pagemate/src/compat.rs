//! What `core` has only in compilers newer than the oldest that the library supports.

use core::fmt;

/// As `core::hint::cold_path`: the branch that calls it is seldom taken.
#[cold]
#[inline(always)]
pub(crate) const fn cold_path() {}

/// As `core::fmt::from_fn`: the text that `write` writes.
pub(crate) fn text(write: impl Fn(&mut fmt::Formatter<'_>) -> fmt::Result) -> impl fmt::Display {
    struct Text<F>(F);

    impl<F: Fn(&mut fmt::Formatter<'_>) -> fmt::Result> fmt::Display for Text<F> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.0(f)
        }
    }

    Text(write)
}
