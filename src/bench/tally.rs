//! Checks that one session's calls were numbered 1, 2, 3… in the order in which they were made.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

#[derive(Clone, Default)]
pub struct Tally {
    /// Every number up to this has been seen.
    whole: u64,
    /// Those that have overtaken another on the way back.
    ahead: BTreeSet<u64>,
}

impl Tally {
    pub fn highest(&self) -> u64 {
        self.ahead.last().copied().unwrap_or(self.whole)
    }

    /// `floor` is the highest number that had been answered when the call was made.
    pub fn note(&mut self, number: u64, floor: u64) -> Result<()> {
        ensure!(
            number > floor,
            "a call got number {number}, though it was made after {floor} had been answered"
        );
        ensure!(
            number > self.whole && self.ahead.insert(number),
            "two calls got number {number}"
        );
        while self.ahead.remove(&(self.whole + 1)) {
            self.whole += 1;
        }
        Ok(())
    }

    pub fn finish(&self) -> Result<()> {
        ensure!(
            self.ahead.is_empty(),
            "no call got number {}, though one got {}",
            self.whole + 1,
            self.highest()
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(calls: &[(u64, u64)]) -> Result<()> {
        let mut tally = Tally::default();
        calls
            .iter()
            .try_for_each(|(number, floor)| tally.note(*number, *floor))?;
        tally.finish()
    }

    #[test]
    fn calls_made_together_may_come_back_in_any_order_but_no_other_fault_passes() {
        judge(&[(2, 0), (3, 0), (1, 0), (4, 3)]).unwrap();
        for (calls, fault) in [
            (&[(2, 0), (1, 2)], "after 2"),
            (&[(1, 0), (1, 0)], "two calls"),
            (&[(2, 0), (2, 0)], "two calls"),
            (&[(1, 0), (3, 1)], "no call got number 2"),
        ] {
            assert!(judge(calls).unwrap_err().to_string().contains(fault));
        }
    }
}
