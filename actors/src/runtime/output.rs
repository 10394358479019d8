//! Collects a running attempt's output and progress, to be logged in batches.

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

const MAX_PROGRESS: usize = 1024;

/// What an attempt has put out since the last batch.
#[derive(Debug, Default)]
pub(crate) struct Report {
    pub data: Bytes,
    pub progress: Option<String>,
}

pub(crate) struct Output {
    limit: u64,
    buffer: Mutex<Buffer>,
    pub changed: Notify,
    pub overflowed: Notify,
}

#[derive(Default)]
struct Buffer {
    /// All the output, since it may become the result.
    data: Vec<u8>,
    logged: usize,
    progress: Option<String>,
    overflowed: bool,
}

impl Output {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            buffer: Mutex::default(),
            changed: Notify::new(),
            overflowed: Notify::new(),
        }
    }

    pub fn write(&self, data: &[u8]) {
        let mut buffer = self.buffer.lock();
        if buffer.overflowed || (buffer.data.len() + data.len()) as u64 > self.limit {
            buffer.overflowed = true;
            self.overflowed.notify_one();
        } else {
            buffer.data.extend_from_slice(data);
            self.changed.notify_one();
        }
    }

    pub fn set_progress(&self, mut text: String) {
        text.truncate(text.floor_char_boundary(MAX_PROGRESS));
        self.buffer.lock().progress = Some(text);
        self.changed.notify_one();
    }

    pub fn has_overflowed(&self) -> bool {
        self.buffer.lock().overflowed
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.lock().data.is_empty()
    }

    /// The next batch. A character that has only partly arrived waits for the batch after.
    pub fn take_batch(&self) -> Report {
        let mut buffer = self.buffer.lock();
        let fresh = &buffer.data[buffer.logged..];
        let data = Bytes::copy_from_slice(&fresh[..whole_characters(fresh)]);
        buffer.logged += data.len();
        Report {
            data,
            progress: buffer.progress.take(),
        }
    }

    /// All the output, how much of it has been logged, and any progress text that has not.
    pub fn take_all(&self) -> (Bytes, usize, Option<String>) {
        let buffer = std::mem::take(&mut *self.buffer.lock());
        (buffer.data.into(), buffer.logged, buffer.progress)
    }
}

/// The length of `data` without an unfinished UTF-8 sequence at its end.
fn whole_characters(data: &[u8]) -> usize {
    (data.len().saturating_sub(3)..data.len())
        .find(|&start| {
            std::str::from_utf8(&data[start..])
                .is_err_and(|error| error.valid_up_to() == 0 && error.error_len().is_none())
        })
        .unwrap_or(data.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_never_splits_a_character() {
        let text = "aé€🙂z";
        let output = Output::new(100);
        let mut joined = String::new();
        for byte in text.bytes() {
            output.write(&[byte]);
            joined += std::str::from_utf8(&output.take_batch().data).unwrap();
        }
        assert_eq!(joined, text);
    }

    #[test]
    fn bytes_that_are_not_text_are_not_held_back() {
        let output = Output::new(100);
        output.write(&[0xff, 0x80, 0x80]);
        assert_eq!(output.take_batch().data.len(), 3);
    }
}
