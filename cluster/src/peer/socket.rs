//! Frames on a TCP connection, under TLS if the node is secure.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use betroth_types::codec;
use bytes::BytesMut;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufWriter};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::frame::{self, Frame, Kind, MAX_GREETING_BYTES, MAX_PAYLOAD_BYTES};
use super::outbox::Outbox;
use super::security::{Security, server_name};
use super::version::Versions;

const BUFFER_BYTES: usize = 16 << 10;

/// An error of the kind that means that the other end broke the protocol.
pub(super) fn malformed(problem: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.to_string())
}

pub(super) struct Socket {
    stream: Either<TcpStream, Box<TlsStream<TcpStream>>>,
    buffer: BytesMut,
}

impl Socket {
    pub async fn accept(stream: TcpStream, security: Option<&dyn Security>) -> io::Result<Socket> {
        stream.set_nodelay(true)?;
        let stream = match security {
            Some(it) => Either::Right(Box::new(it.acceptor().accept(stream).await?.into())),
            None => Either::Left(stream),
        };
        Ok(Socket { stream, buffer: BytesMut::new() })
    }

    /// `patience` is for TCP's handshake alone.
    pub async fn connect(
        address: &str,
        patience: Duration,
        security: Option<&dyn Security>,
    ) -> io::Result<Socket> {
        let addresses: Vec<_> = tokio::net::lookup_host(address).await?.collect();
        let stream = timeout(patience, TcpStream::connect(&addresses[..])).await??;
        stream.set_nodelay(true)?;
        let stream = match security {
            Some(security) => {
                let stream = security.connector().connect(server_name(address)?, stream).await?;
                Either::Right(Box::new(stream.into()))
            }
            None => Either::Left(stream),
        };
        Ok(Socket { stream, buffer: BytesMut::new() })
    }

    fn tcp(&mut self) -> &mut TcpStream {
        match &mut self.stream {
            Either::Left(tcp) => tcp,
            Either::Right(tls) => tls.get_mut().0,
        }
    }

    pub async fn say(&mut self, greeting: &impl Serialize) -> io::Result<()> {
        let payload = codec::encode(greeting).into();
        let frame = Frame { kind: Kind::Greeting, id: Versions::OURS.to_id(), payload };
        self.stream.write_all(&[&frame.header()[..], &frame.payload].concat()).await?;
        self.stream.flush().await
    }

    /// Reads a step of a handshake. The error is `Unsupported` if the two ends share no version.
    pub async fn hear<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.hear_up_to(MAX_GREETING_BYTES).await
    }

    pub async fn hear_up_to<T: DeserializeOwned>(&mut self, limit: usize) -> io::Result<T> {
        let frame = loop {
            match frame::decode(&mut self.buffer, limit).map_err(malformed)? {
                Some(frame) => break frame,
                None => fill(&mut self.stream, &mut self.buffer).await?,
            }
        };
        match frame.kind {
            Kind::Greeting if Versions::OURS.overlaps(Versions::from_id(frame.id)) => {
                codec::decode(&frame.payload).map_err(malformed)
            }
            Kind::Greeting => Err(io::Error::new(
                io::ErrorKind::Unsupported,
                format!(
                    "it speaks version {} of the peer protocol, and this node {}; \
                     run releases that share one",
                    Versions::from_id(frame.id),
                    Versions::OURS
                ),
            )),
            kind => Err(malformed(format!("a {kind:?} frame came before the handshake"))),
        }
    }

    /// Sends what `outbox` is given, and passes on what arrives, until either fails or nothing
    /// has arrived for `idle`.
    pub async fn pump(
        mut self,
        outbox: &Outbox,
        idle: Duration,
        mut receive: impl FnMut(Frame) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut reader, writer) = tokio::io::split(&mut self.stream);
        let buffer = &mut self.buffer;
        let reading = async {
            loop {
                while let Some(frame) =
                    frame::decode(buffer, MAX_PAYLOAD_BYTES).map_err(malformed)?
                {
                    if frame.payload.len() > 16 * BUFFER_BYTES {
                        // The rest of the buffer would keep the large allocation alive.
                        *buffer = BytesMut::from(&buffer[..]);
                    }
                    receive(frame)?;
                }
                timeout(idle, fill(&mut reader, buffer)).await??;
            }
        };
        let writing = async {
            let mut writer = BufWriter::with_capacity(BUFFER_BYTES, writer);
            while let Some(frames) = outbox.take().await {
                for frame in frames {
                    writer.write_all(&frame.header()).await?;
                    writer.write_all(&frame.payload).await?;
                }
                writer.flush().await?;
            }
            Ok(())
        };
        tokio::select! {
            biased;
            end = reading => end,
            end = writing => end,
        }
    }

    /// Runs `work` with this socket on another runtime, until it ends or this future is dropped.
    pub async fn move_to<F: Future<Output = io::Result<()>> + Send>(
        mut self,
        runtime: &Handle,
        work: impl FnOnce(Socket) -> F + Send + 'static,
    ) -> io::Result<()> {
        // A stream stays with the runtime that made it, and TLS cannot be taken off one.
        let copy = self.tcp().as_fd().try_clone_to_owned()?;
        let mut task = JoinSet::new();
        let moved = async move {
            *self.tcp() = TcpStream::from_std(copy.into())?;
            work(self).await
        };
        task.spawn_on(moved, runtime);
        task.join_next().await.unwrap_or(Ok(Ok(())))?
    }
}

async fn fill(stream: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> io::Result<()> {
    if buffer.capacity() - buffer.len() < BUFFER_BYTES / 8 {
        buffer.reserve(BUFFER_BYTES);
    }
    match stream.read_buf(buffer).await {
        Ok(1..) => Ok(()),
        // Frames have their own lengths, so an end without TLS's farewell cuts nothing short unseen.
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
        _ => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_bad_frame_from_a_trusted_peer_ends_the_connection_after_the_good_ones() {
        let ping = Frame::empty(Kind::Ping, 1);
        let mut oversized = ping.header();
        oversized[..4].copy_from_slice(&(MAX_PAYLOAD_BYTES as u32 + 1).to_le_bytes());
        for bad in [oversized, [0; frame::HEADER_BYTES]] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            peer.write_all(&[ping.header(), bad, ping.header()].concat()).await.unwrap();

            let socket = Socket::accept(listener.accept().await.unwrap().0, None).await.unwrap();
            let mut received = Vec::new();
            let receive = |frame| {
                received.push(frame);
                Ok(())
            };
            let end = socket.pump(&Outbox::default(), Duration::from_secs(60), receive).await;
            assert_eq!(end.unwrap_err().kind(), io::ErrorKind::InvalidData);
            assert_eq!(received, std::slice::from_ref(&ping));
        }
    }
}
