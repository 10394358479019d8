//! Collects what a running attempt says, to be logged in batches.

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::dialogue::Note;
use crate::machine::Report;

const MAX_PROGRESS: usize = 1024;
/// Thoughts that follow each other are joined up to this length.
const MAX_THOUGHT: usize = 8 << 10;
/// What a note costs besides its text.
const NOTE_WEIGHT: usize = 64;

pub(crate) struct Output {
    limit: u64,
    buffer: Mutex<Buffer>,
    pub changed: Notify,
    /// The next batch is not to wait for more.
    pub urgent: Notify,
    pub overflowed: Notify,
}

#[derive(Default)]
struct Buffer {
    /// All the output, since it may become the result.
    data: Vec<u8>,
    /// How much of it is in a batch.
    logged: usize,
    batch: Vec<Report>,
    progress: Option<String>,
    noted: u64,
    overflowed: bool,
    /// Whether `changed` has been notified since the last batch.
    is_told: bool,
}

impl Buffer {
    /// Once for each batch, or the next one's window would begin before it had anything.
    fn tell(&mut self, changed: &Notify) {
        if !std::mem::replace(&mut self.is_told, true) {
            changed.notify_one();
        }
    }

    /// A character that has only partly arrived waits for the batch after.
    fn batch_output(&mut self) {
        let fresh = &self.data[self.logged..];
        let data = Bytes::copy_from_slice(&fresh[..whole_characters(fresh)]);
        self.logged += data.len();
        self.batch
            .extend((!data.is_empty()).then_some(Report::Output(data)));
    }
}

/// What is left when an attempt has ended.
pub(crate) struct Rest {
    pub batch: Vec<Report>,
    /// All the output, and how much of it is in some batch.
    pub data: Bytes,
    pub logged: usize,
    pub progress: Option<String>,
}

impl Output {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            buffer: Mutex::default(),
            changed: Notify::new(),
            urgent: Notify::new(),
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
            buffer.tell(&self.changed);
        }
    }

    pub fn set_progress(&self, mut text: String) {
        text.truncate(text.floor_char_boundary(MAX_PROGRESS));
        let mut buffer = self.buffer.lock();
        buffer.progress = Some(text);
        buffer.tell(&self.changed);
    }

    /// Notes may amount to as much as the output. Any more are dropped.
    pub fn note(&self, note: Note) {
        let mut buffer = self.buffer.lock();
        buffer.noted += (note.size() + NOTE_WEIGHT) as u64;
        if buffer.noted > self.limit {
            return;
        }
        buffer.batch_output();
        match (buffer.batch.last_mut(), note) {
            (Some(Report::Note(Note::Thought(so_far))), Note::Thought(more))
                if so_far.len() + more.len() <= MAX_THOUGHT =>
            {
                *so_far += &more
            }
            (_, note) => buffer.batch.push(Report::Note(note)),
        }
        buffer.tell(&self.changed);
    }

    /// Adds `report` after the output so far.
    pub fn push(&self, report: Report) {
        let mut buffer = self.buffer.lock();
        buffer.batch_output();
        buffer.batch.push(report);
    }

    /// Has all that was said so far logged at once.
    pub fn flush(&self) {
        self.urgent.notify_one();
        self.changed.notify_one();
    }

    pub fn has_unlogged_text(&self) -> bool {
        let buffer = self.buffer.lock();
        buffer.data.len() > buffer.logged
    }

    pub fn has_overflowed(&self) -> bool {
        self.buffer.lock().overflowed
    }

    pub fn take_batch(&self) -> Vec<Report> {
        let mut buffer = self.buffer.lock();
        buffer.batch_output();
        buffer.is_told = false;
        let mut batch = std::mem::take(&mut buffer.batch);
        batch.extend(buffer.progress.take().map(Report::Progress));
        batch
    }

    pub fn take_rest(&self) -> Rest {
        let Buffer {
            batch,
            data,
            logged,
            progress,
            ..
        } = std::mem::take(&mut *self.buffer.lock());
        Rest {
            batch,
            data: data.into(),
            logged,
            progress,
        }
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
            if let [Report::Output(data)] = &output.take_batch()[..] {
                joined += std::str::from_utf8(data).unwrap();
            }
        }
        assert_eq!(joined, text);
    }

    #[test]
    fn bytes_that_are_not_text_are_not_held_back() {
        let output = Output::new(100);
        output.write(&[0xff, 0x80, 0x80]);
        assert_eq!(
            output.take_batch(),
            [Report::Output(vec![0xff, 0x80, 0x80].into())]
        );
    }

    #[test]
    fn notes_keep_their_place_in_the_output_and_have_a_limit() {
        let (output, thought) = (Output::new(200), |text: &str| {
            Note::Thought(text.to_owned())
        });
        output.note(thought("a"));
        output.note(thought("b"));
        output.write(b"c");
        output.note(thought("d"));
        output.note(thought("one too many"));
        let (first, last) = (Report::Note(thought("ab")), Report::Note(thought("d")));
        assert_eq!(
            output.take_batch(),
            [first, Report::Output("c".into()), last]
        );
    }
}
