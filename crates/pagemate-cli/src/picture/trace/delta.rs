//! What differs between two states of a map, in few bytes.
//!
//! A cell's state has four bits. A delta is the exclusive or of two states, so that it leads
//! backwards as well as forwards. Each run of equal differences is two LEB128 numbers: the cells
//! passed over before it, and `(length - 1) << 4 | difference`. `page/film.js` reads this.

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Delta(Vec<u8>);

impl Delta {
    /// Encodes a difference for each cell.
    pub(super) fn new(differences: &[u8]) -> Self {
        let (mut delta, mut passed) = (Self::default(), 0);
        for run in differences.chunk_by(u8::eq) {
            if run[0] == 0 {
                passed = run.len();
            } else {
                delta.push(std::mem::take(&mut passed));
                delta.push((run.len() - 1) << 4 | usize::from(run[0]));
            }
        }
        delta
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn apply(&self, mut cells: &mut [u8]) {
        let mut numbers = self.0.split_inclusive(|&byte| byte < 0x80).map(|bytes| {
            let digits = bytes.iter().map(|byte| usize::from(byte & 0x7f));
            digits.rfold(0, |number, digit| number << 7 | digit)
        });
        while let Some((passed, run)) = numbers.next().zip(numbers.next()) {
            let changed;
            (changed, cells) = cells[passed..].split_at_mut((run >> 4) + 1);
            for cell in changed {
                *cell ^= run as u8 & 0xf;
            }
        }
    }

    fn push(&mut self, mut number: usize) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delta_leads_forwards_and_back() {
        let mut rng = fastrand::Rng::with_seed(3);
        let runs = (0..200).map(|_| vec![rng.u8(..16) * rng.u8(..2); rng.usize(1..300)]);
        let state: Vec<_> = runs.flatten().collect();
        let (delta, mut cells) = (Delta::new(&state), vec![0; state.len()]);
        delta.apply(&mut cells);
        assert_eq!(cells, state);
        delta.apply(&mut cells);
        assert_eq!(Delta::new(&cells), Delta::default());
    }
}
