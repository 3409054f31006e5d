//! Turns what a probe returns into a row of numbers.

pub(crate) type Row = [u64; 16];

pub(crate) trait Results {
    /// Writes from `row[at]` on, and returns where it stopped.
    fn write(self, row: &mut Row, at: usize) -> usize;
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Results for $number {
            #[inline(always)]
            fn write(self, row: &mut Row, at: usize) -> usize {
                row[at] = self as u64;
                at + 1
            }
        }
    )*};
}
numbers!(bool, u8, u32, u64, usize);

macro_rules! tuples {
    ($(($($part:ident)*))*) => {$(
        impl<$($part: Results),*> Results for ($($part,)*) {
            #[inline(always)]
            fn write(self, row: &mut Row, mut at: usize) -> usize {
                let ($($part,)*) = self;
                $(at = $part.write(row, at);)*
                at
            }
        }
    )*};
}
tuples!(() (A B) (A B C) (A B C D) (A B C D E) (A B C D E F));

/// 1 and the value, or zeros.
impl<T: Results + Default> Results for Option<T> {
    #[inline(always)]
    fn write(self, row: &mut Row, at: usize) -> usize {
        (self.is_some(), self.unwrap_or_default()).write(row, at)
    }
}

impl Results for core::ops::Range<usize> {
    #[inline(always)]
    fn write(self, row: &mut Row, at: usize) -> usize {
        (self.start, self.end).write(row, at)
    }
}
