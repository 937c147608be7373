//! Starts TLS with PostgreSQL, on a node's own connection or on the driver's.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use futures::future::BoxFuture;
use postgres_protocol::message::frontend;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::wire::{Socket, broken};
use crate::Error;
use crate::tls::{Mode, Tls};

/// Asks the server for TLS. Also says whether it agreed.
pub(super) async fn negotiate(
    mut socket: Box<dyn Socket>,
    host: &str,
    tls: &Tls,
) -> Result<(Box<dyn Socket>, bool), Error> {
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write_all(&request).await.map_err(broken)?;
    // One byte and no more, so that nothing sent in the clear passes for a part of the session.
    match socket.read_u8().await.map_err(broken)? {
        b'S' => {}
        b'N' if tls.mode == Mode::Prefer => return Ok((socket, false)),
        b'N' => return Err(Error::Refused("the URL requires TLS, and the server has none".into())),
        _ => return Err(broken("the server's answer to a request for TLS makes no sense")),
    }
    let connector = Connector { host: host.to_owned(), ..Connector::new(tls)? };
    match connector.connect(socket).await {
        Ok(secured) => Ok((Box::new(secured), true)),
        Err(error) => Err(Error::Unreachable(format!("TLS failed: {error}"))),
    }
}

pub(super) struct Connector {
    rustls: TlsConnector,
    host: String,
}

impl Connector {
    pub fn new(tls: &Tls) -> Result<Connector, Error> {
        Ok(Connector { rustls: tls.client_config()?.into(), host: String::new() })
    }
}

impl<S: Socket + 'static> MakeTlsConnect<S> for Connector {
    type Stream = Secured<S>;
    type TlsConnect = Connector;
    type Error = Infallible;

    fn make_tls_connect(&mut self, host: &str) -> Result<Connector, Infallible> {
        Ok(Connector { rustls: self.rustls.clone(), host: host.to_owned() })
    }
}

impl<S: Socket + 'static> TlsConnect<S> for Connector {
    type Stream = Secured<S>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Secured<S>>>;

    fn connect(self, socket: S) -> Self::Future {
        Box::pin(async move {
            // A host with no valid name can still be reached in the modes that do not check it.
            let name = ServerName::try_from(self.host).or(ServerName::try_from("invalid"));
            self.rustls.connect(name.map_err(io::Error::other)?, socket).await.map(Secured)
        })
    }
}

pub(super) struct Secured<S>(tokio_rustls::client::TlsStream<S>);

impl<S: Socket> TlsStream for Secured<S> {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

type Polled<T> = Poll<io::Result<T>>;

impl<S: Socket> AsyncRead for Secured<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, into: &mut ReadBuf) -> Polled<()> {
        Pin::new(&mut self.0).poll_read(cx, into)
    }
}

impl<S: Socket> AsyncWrite for Secured<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
