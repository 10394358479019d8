//! The deadlines by which another process ends a command, even while the node is frozen.

use std::time::Duration;

pub const RENEW_EVERY: Duration = Duration::from_millis(100);
/// Finding and killing a tree takes a moment, which must fall within the lease.
const MARGIN: Duration = Duration::from_millis(100);

/// Says how long a failover session's lease still lasts.
pub type TimeLeft = Box<dyn Fn() -> Duration + Send + Sync>;

/// In milliseconds of the clock `now`, which all processes share.
pub fn deadline(now: fn() -> Duration, lease: &TimeLeft) -> [u8; 16] {
    // In this order, a node that is frozen between the two readings errs on the early side.
    let (now, left) = (now(), lease());
    let end = now.saturating_add(left.saturating_sub(MARGIN));
    end.as_millis().to_le_bytes()
}
