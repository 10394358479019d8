//! Turns the times of calls into a rate and percentiles.

use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

#[derive(Serialize)]
pub struct Figures {
    /// What the sessions' names begin with.
    pub prefix: String,
    pub calls: usize,
    pub per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
}

/// The window runs from the end of the warm-up until the first connection falls idle.
pub struct Timing {
    opens: Instant,
    closed: Option<Instant>,
    /// A call that is only partly in the window counts as that part, however slow it is.
    done: f64,
    /// Of every call that ended after the warm-up, or the slowest would be missed.
    latencies: Vec<Duration>,
}

impl Timing {
    pub fn new(opens: Instant) -> Self {
        Self {
            opens,
            closed: None,
            done: 0.0,
            latencies: Vec::new(),
        }
    }

    pub fn note(&mut self, sent: Instant, answered: Instant) {
        if answered > self.opens {
            let inside = self
                .closed
                .unwrap_or(answered)
                .saturating_duration_since(sent.max(self.opens));
            let latency = (answered - sent).max(Duration::from_nanos(1));
            self.done += inside.div_duration_f64(latency);
            self.latencies.push(latency);
        }
    }

    pub fn close(&mut self, now: Instant) {
        self.closed.get_or_insert(now);
    }

    /// `None` if nothing was measured.
    pub fn figures(mut self, prefix: &str) -> Option<Figures> {
        let window = self.closed?.saturating_duration_since(self.opens);
        self.latencies.sort_unstable();
        let calls = self.latencies.len();
        let at = |percent: usize| {
            self.latencies[(calls * percent).div_ceil(100) - 1].as_secs_f64() * 1e3
        };
        (calls > 0 && !window.is_zero()).then(|| Figures {
            prefix: prefix.to_owned(),
            calls,
            per_second: self.done / window.as_secs_f64(),
            p50_ms: at(50),
            p99_ms: at(99),
            max_ms: at(100),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_that_are_longer_than_the_window_give_their_true_rate() {
        let began = Instant::now();
        let at = |millis| began + Duration::from_millis(millis);
        let mut timing = Timing::new(at(900));
        timing.note(at(0), at(1000));
        timing.close(at(1000));
        timing.note(at(0), at(2000));
        let figures = timing.figures("").unwrap();
        assert!((figures.per_second - 1.5).abs() < 1e-9);
        assert_eq!(
            (figures.calls, figures.p50_ms, figures.max_ms),
            (2, 1000.0, 2000.0)
        );
    }
}
