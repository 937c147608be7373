//! The bounded queue of frames for one connection.

use std::sync::Mutex;

use tokio::sync::Notify;

use super::frame::{Frame, MAX_PAYLOAD_BYTES};

const MAX_QUEUED_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Outbox {
    queue: Mutex<Queue>,
    wake: Notify,
}

#[derive(Default)]
struct Queue {
    frames: Vec<Frame>,
    bytes: usize,
    closed: bool,
}

impl Outbox {
    /// The error says why the frame will never be sent.
    pub fn push(&self, frame: Frame) -> Result<(), &'static str> {
        let mut queue = self.queue.lock().unwrap();
        // Empty frames have room of their own, so a full queue can still say that it is full.
        let limit = MAX_QUEUED_BYTES + if frame.payload.is_empty() { 1 << 20 } else { 0 };
        let bytes = queue.bytes + size_of::<Frame>() + frame.payload.len();
        if frame.payload.len() > MAX_PAYLOAD_BYTES {
            return Err("it is over the size limit");
        } else if queue.closed {
            return Err("the connection has closed");
        } else if bytes > limit {
            return Err("too much is already waiting to be sent");
        }
        queue.bytes = bytes;
        queue.frames.push(frame);
        drop(queue);
        self.wake.notify_one();
        Ok(())
    }

    /// Waits for frames, and takes them all. `None` once closed. For one reader only.
    pub async fn take(&self) -> Option<Vec<Frame>> {
        loop {
            {
                let mut queue = self.queue.lock().unwrap();
                if queue.closed {
                    return None;
                } else if !queue.frames.is_empty() {
                    return Some(std::mem::take(&mut *queue).frames);
                }
            }
            self.wake.notified().await;
        }
    }

    /// Returns the frames that were never taken.
    pub fn close(&self) -> Vec<Frame> {
        let closed = Queue { closed: true, ..Queue::default() };
        let unsent = std::mem::replace(&mut *self.queue.lock().unwrap(), closed).frames;
        self.wake.notify_one();
        unsent
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::super::frame::Kind;
    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_payloads_until_it_is_drained() {
        let payload = Bytes::from(vec![0; MAX_PAYLOAD_BYTES]);
        let large = Frame { kind: Kind::Message, id: 0, payload };
        let outbox = Outbox::default();
        assert!(outbox.push(large.clone()).is_ok());
        assert!(outbox.push(large.clone()).is_err());
        assert!(outbox.push(Frame::empty(Kind::NoReply, 0)).is_ok());
        assert_eq!(outbox.take().await.map(|frames| frames.len()), Some(2));
        assert!(outbox.push(large).is_ok());
    }
}
