//! Reads every object, to find rot while there are still copies.

use onelane_platform::errors::is_passing;

use super::store::Objects;

/// How many packs' contents are listed at once.
const PACKS_AT_ONCE: usize = 64;
/// A disk that fails a read may well manage the next.
const TRIES: usize = 5;

impl Objects {
    /// Forgets each object that cannot be read, which [`take_damage`](Self::take_damage) then tells
    /// of. `go_on` is told of each one's size.
    pub fn verify(&self, mut go_on: impl FnMut(u64) -> bool) {
        self.0.close_files();
        let packs = Vec::from_iter(self.0.catalog.lock().packs.keys().copied());
        for packs in packs.chunks(PACKS_AT_ONCE) {
            let contents = self.0.catalog.lock().contents(|n| packs.contains(&n));
            for (hash, slot) in contents.into_values().flatten() {
                let mut tries = (0..TRIES).map(|_| self.load_at(&hash, &slot).err());
                if let Some(Some(error)) = tries.try_fold(None, |_, error| error.map(Some))
                    && !is_passing(&error)
                {
                    self.forget(&hash, &slot, &format!("cannot be read: {error}"));
                }
                if !go_on(slot.len.into()) {
                    return;
                }
            }
        }
    }
}
