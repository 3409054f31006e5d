//! Small numbers for live allocations, reused so that a replay's table stays as small as they.

#[derive(Debug)]
pub(super) struct Slots<T> {
    values: Vec<T>,
    vacant: Vec<u32>,
}

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self {
            values: Vec::new(),
            vacant: Vec::new(),
        }
    }
}

impl<T> Slots<T> {
    pub(super) fn occupy(&mut self, value: T) -> u32 {
        if let Some(slot) = self.vacant.pop() {
            self.values[slot as usize] = value;
            return slot;
        }
        self.values.push(value);
        self.values.len() as u32 - 1
    }

    pub(super) fn get_mut(&mut self, slot: u32) -> &mut T {
        &mut self.values[slot as usize]
    }

    pub(super) fn vacate(&mut self, slot: u32) {
        self.vacant.push(slot);
    }

    /// The most slots that were ever in use together.
    pub(super) fn peak(&self) -> usize {
        self.values.len()
    }
}
