//! Reading and decompressing on one thread, while another works on the bytes.

use std::io::{self, Cursor, Read};
use std::panic::resume_unwind;
use std::sync::mpsc::{self, Receiver};
use std::thread;

use super::Input;
use crate::error::Result;
use crate::room;

const CHUNK_BYTES: usize = 128 << 10;
const CHUNKS_IN_FLIGHT: usize = 8;

impl Input<'_> {
    /// Calls `consume` with this input. If that is compressed, the call runs on a new thread, and
    /// this one decompresses ahead of it.
    pub fn read_ahead<T: Send>(
        self,
        consume: impl FnOnce(Input<'_>) -> Result<T> + Send,
    ) -> Result<T> {
        if !self.compressed {
            return consume(self);
        }
        let Self {
            name,
            head,
            compressed,
            mut rest,
        } = self;
        let (sender, chunks) = mpsc::sync_channel(CHUNKS_IN_FLIGHT);
        thread::scope(|scope| {
            let consumer = room::spawn(scope, || {
                let rest = Box::new(Delivered {
                    chunks,
                    current: Cursor::default(),
                });
                consume(Input {
                    name,
                    head,
                    compressed,
                    rest,
                })
            })?;
            loop {
                let mut chunk = Vec::with_capacity(CHUNK_BYTES);
                let read = rest
                    .by_ref()
                    .take(CHUNK_BYTES as u64)
                    .read_to_end(&mut chunk);
                let more = matches!(read, Ok(CHUNK_BYTES));
                // Sending fails once the consumer has seen enough.
                if sender.send(read.map(|_| chunk)).is_err() || !more {
                    break;
                }
            }
            drop(sender);
            consumer.join().unwrap_or_else(|panic| resume_unwind(panic))
        })
    }
}

/// The consumer's end.
struct Delivered {
    chunks: Receiver<io::Result<Vec<u8>>>,
    current: Cursor<Vec<u8>>,
}

impl Read for Delivered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64
            && let Ok(chunk) = self.chunks.recv()
        {
            self.current = Cursor::new(chunk?);
        }
        self.current.read(buffer)
    }
}
