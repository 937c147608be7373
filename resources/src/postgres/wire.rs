//! One of a node's connections.
//!
//! It is built on `postgres-protocol` because `tokio-postgres` hides what a coordinator needs:
//! command tags, the transaction status, results as text, and a row's size before it is in memory.

use std::fmt::Display;
use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::Oid;
use postgres_protocol::message::backend::{DataRowBody, ErrorResponseBody, Header, Message};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_postgres::fallible_iterator::FallibleIterator;

use super::login::Address;
use super::{statements, text_format};
use crate::error::too_large;
use crate::value::row_bytes;
use crate::{Error, MAX_RESULT_BYTES, Rows, Value};

/// Hex doubles a binary value.
const MAX_MESSAGE_BYTES: usize = 2 * MAX_RESULT_BYTES;
const BUFFER_BYTES: usize = 8 << 10;
const CANCEL_EVERY: Duration = Duration::from_millis(100);
const CANCEL_PATIENCE: Duration = Duration::from_secs(1);

pub(super) trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for T {}

pub(super) struct Wire {
    socket: Box<dyn Socket>,
    address: Address,
    /// The server process and its secret, with which a statement is cancelled.
    pub key: (i32, i32),
    pub output: BytesMut,
    input: BytesMut,
    /// Requests not yet answered in full. One that broke the connection counts for ever.
    unanswered: usize,
    in_transaction: bool,
}

/// The answer to one request. Of several statements, the last rows and the last tag.
#[derive(Default)]
pub(super) struct Reply {
    pub rows: Rows,
    pub tag: String,
}

impl Reply {
    /// A cell of the first row, unless it is NULL.
    pub fn text(&self, column: usize) -> Option<&str> {
        match self.rows.rows.first()?.get(column)? {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }
}

pub(super) fn broken(cause: impl Display) -> Error {
    Error::Unreachable(format!("the connection to PostgreSQL broke: {cause}"))
}

pub(super) fn rejection(body: &ErrorResponseBody) -> Error {
    let field = |kind| {
        let field = body.fields().find(|field| Ok(field.type_() == kind)).ok()??;
        Some(String::from_utf8_lossy(field.value_bytes()).into_owned())
    };
    statements::server_error(
        field(b'V').is_none_or(|severity| severity != "ERROR"),
        &field(b'C').unwrap_or_default(),
        &field(b'M').unwrap_or_default(),
        [field(b'D').as_deref(), field(b'H').as_deref()],
    )
}

fn decode_row(body: &DataRowBody, kinds: &[Oid]) -> Result<Vec<Value>, Error> {
    let mut row = Vec::with_capacity(kinds.len());
    let mut ranges = body.ranges();
    for &kind in kinds {
        let range = ranges.next().map_err(broken)?.ok_or_else(|| broken("a row is too short"))?;
        row.push(match range {
            None => Value::Null,
            Some(range) => (body.buffer().get(range))
                .and_then(|text| text_format::decode(kind, text))
                .ok_or_else(|| broken("a value is malformed"))?,
        });
    }
    Ok(row)
}

impl Wire {
    pub fn new(socket: Box<dyn Socket>, address: Address) -> Wire {
        let (output, input) = (BytesMut::new(), BytesMut::new());
        Wire { socket, address, key: (0, 0), output, input, unanswered: 0, in_transaction: false }
    }

    /// Whether a request is running, or was given up halfway.
    pub fn is_busy(&self) -> bool {
        self.unanswered > 0
    }

    /// Keeps the connection from being used again.
    pub fn spoil(&mut self) {
        self.unanswered += 1;
    }

    pub fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    /// Queues statements of our own. The next [`Wire::reply`] sends all that is queued.
    pub fn queue(&mut self, sql: &str) -> Result<(), Error> {
        self.unanswered += 1;
        frontend::query(sql, &mut self.output).map_err(broken)
    }

    pub async fn run(&mut self, sql: &str) -> Result<Reply, Error> {
        self.queue(sql)?;
        self.reply().await
    }

    /// Runs one statement with bound parameters, in one round trip.
    pub async fn query(&mut self, sql: &str, params: &[Value]) -> Result<Reply, Error> {
        let unsendable =
            || Error::Refused("the statement is too large or has too many parameters".into());
        self.unanswered += 1;
        let out = &mut self.output;
        let declared = params.iter().map(text_format::declare);
        frontend::parse("", sql, declared.clone().map(|(kind, _)| kind), out)
            .map_err(|_| unsendable())?;
        let encode = |value, out: &mut BytesMut| Ok(text_format::encode(value, out)?);
        frontend::bind("", "", declared.map(|(_, format)| format), params, encode, None, out)
            .map_err(|_| unsendable())?;
        frontend::describe(b'P', "", out).map_err(broken)?;
        frontend::execute("", 0, out).map_err(broken)?;
        frontend::sync(out);
        self.reply().await
    }

    /// Reads the answer to the oldest request. After any error but [`Error::Sql`] the connection
    /// is of no more use.
    pub async fn reply(&mut self) -> Result<Reply, Error> {
        let mut reply = Reply::default();
        let mut kinds = Vec::new();
        let mut size_bytes = 0;
        let mut rejected = None;
        loop {
            match self.receive().await? {
                Message::RowDescription(body) => {
                    reply.rows = Rows::default();
                    kinds.clear();
                    let mut fields = body.fields();
                    while let Some(field) = fields.next().map_err(broken)? {
                        reply.rows.columns.push(field.name().to_owned());
                        kinds.push(field.type_oid());
                    }
                }
                Message::DataRow(body) => {
                    let row = decode_row(&body, &kinds)?;
                    size_bytes += row_bytes(&row);
                    if size_bytes > MAX_RESULT_BYTES {
                        return Err(too_large());
                    }
                    reply.rows.rows.push(row);
                }
                Message::CommandComplete(body) => {
                    body.tag().map_err(broken)?.clone_into(&mut reply.tag);
                    let count = reply.tag.rsplit(' ').next().and_then(|count| count.parse().ok());
                    reply.rows.affected = count.unwrap_or(0);
                }
                Message::ErrorResponse(body) => match rejection(&body) {
                    error @ Error::Sql { .. } => rejected = Some(error),
                    error => return Err(error),
                },
                Message::CopyInResponse(_) | Message::CopyOutResponse(_) => {
                    return Err(Error::Refused(
                        "COPY cannot use STDIN or STDOUT in a step; use INSERT or SELECT".into(),
                    ));
                }
                Message::ParameterStatus(body)
                    if body.name().is_ok_and(|name| name == "client_encoding")
                        && !body.value().is_ok_and(|value| value == "UTF8") =>
                {
                    return Err(Error::Refused("client_encoding must stay UTF8".into()));
                }
                Message::ReadyForQuery(body) => {
                    self.unanswered = self.unanswered.saturating_sub(1);
                    self.in_transaction = body.status() != b'I';
                    self.shed_buffers(size_bytes);
                    return rejected.map_or(Ok(reply), Err);
                }
                _ => {}
            }
        }
    }

    /// An idle connection must not keep the memory of its largest result.
    fn shed_buffers(&mut self, size_bytes: usize) {
        if size_bytes > BUFFER_BYTES {
            self.input = BytesMut::from(&self.input[..]);
        }
    }

    /// Sends what is queued, and reads one message.
    pub async fn receive(&mut self) -> Result<Message, Error> {
        if !self.output.is_empty() {
            let large = self.output.len() > BUFFER_BYTES;
            self.socket.write_all_buf(&mut self.output).await.map_err(broken)?;
            self.socket.flush().await.map_err(broken)?;
            if large {
                self.output = BytesMut::new();
            }
        }
        loop {
            match Header::parse(&self.input).map_err(broken)? {
                Some(header) if header.len() as usize <= MAX_MESSAGE_BYTES => {}
                Some(header) if header.tag() == b'D' => return Err(too_large()),
                Some(_) => return Err(broken("a message is too long to be PostgreSQL's")),
                None => {}
            }
            if let Some(message) = Message::parse(&mut self.input).map_err(broken)? {
                return Ok(message);
            }
            self.input.reserve(BUFFER_BYTES / 2);
            if self.socket.read_buf(&mut self.input).await.map_err(broken)? == 0 {
                return Err(broken("the server closed it"));
            }
        }
    }

    /// Ends the session, and returns when the server has. A server notices a closed socket only
    /// between statements, and ignores a cancel that comes just before one, so the cancel repeats.
    pub async fn hang_up(mut self) {
        let busy = self.is_busy();
        let mut request = BytesMut::new();
        frontend::cancel_request(self.key.0, self.key.1, &mut request);
        let (address, request) = (&self.address, &request);
        let cancel_once = || async move {
            let mut socket = address.open().await?;
            socket.write_all(request).await?;
            socket.read(&mut [0]).await
        };
        if busy {
            // A pooler passes a cancel on only while its client is still there.
            _ = tokio::time::timeout(CANCEL_PATIENCE, cancel_once()).await;
        } else {
            frontend::terminate(&mut self.output);
            _ = self.socket.write_all_buf(&mut self.output).await;
        }
        _ = self.socket.shutdown().await;
        let cancel = async {
            loop {
                _ = tokio::time::timeout(CANCEL_PATIENCE, cancel_once()).await;
                tokio::time::sleep(CANCEL_EVERY).await;
            }
        };
        let mut discard = tokio::io::sink();
        tokio::select! {
            _ = tokio::io::copy(&mut self.socket, &mut discard) => {}
            _ = cancel, if busy => {}
        }
    }
}
