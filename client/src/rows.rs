//! What a call returns.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio_stream::{Stream, StreamExt};
use tonic::Streaming;

use crate::error::{Effect, NO_SUCH_COLUMN, TYPE_MISMATCH};
use crate::{Error, FromValue, Result, proto};

/// The result of one call, or one part of a streamed result.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rows(proto::Result);

impl Rows {
    /// Rows changed by INSERT, UPDATE, DELETE or MERGE.
    pub fn affected(&self) -> u64 {
        self.0.rows_affected
    }

    /// Whether PostgreSQL ran the call, not memory.
    pub fn forwarded(&self) -> bool {
        self.0.forwarded
    }

    /// Whether these are the results of an earlier request with the same idempotency key.
    pub fn repeated(&self) -> bool {
        self.0.repeated
    }

    /// Empty unless the call was made [`with_columns`](crate::Call::with_columns), or this is the
    /// first part of a stream.
    pub fn columns(&self) -> &[proto::Column] {
        &self.0.columns
    }

    pub fn len(&self) -> usize {
        self.0.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.rows.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Row<'_>> {
        self.0.rows.iter().map(|row| Row(&row.values))
    }

    pub fn first(&self) -> Option<Row<'_>> {
        self.iter().next()
    }

    /// Reads every row as a `T`, usually a tuple with one member for each column.
    pub fn decode<'a, T: FromRow<'a>>(&'a self) -> Result<Vec<T>> {
        self.iter().map(T::from_row).collect()
    }
}

impl From<proto::Result> for Rows {
    fn from(result: proto::Result) -> Rows {
        Rows(result)
    }
}

impl From<Rows> for proto::Result {
    fn from(rows: Rows) -> proto::Result {
        rows.0
    }
}

/// One row, borrowed from its [`Rows`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row<'a>(&'a [proto::Value]);

impl<'a> Row<'a> {
    /// Reads the column at `index`, counted from 0.
    pub fn get<T: FromValue<'a>>(&self, index: usize) -> Result<T> {
        let value = self.0.get(index).ok_or_else(|| {
            Error::new(NO_SUCH_COLUMN, format!("there is no column {index}"))
                .with_detail(format!("The row has {}, counted from 0.", self.0.len()))
        })?;
        T::from_value(value).map_err(|error| error.context(format_args!("column {index}")))
    }

    pub fn values(&self) -> &'a [proto::Value] {
        self.0
    }
}

/// A type that a whole row can be read as.
pub trait FromRow<'a>: Sized {
    fn from_row(row: Row<'a>) -> Result<Self>;
}

fn expect_columns(row: Row<'_>, wanted: usize) -> Result<()> {
    let found = row.0.len();
    if found == wanted {
        return Ok(());
    }
    let message = format!("cannot read a row of {found} columns as a tuple of {wanted}");
    Err(Error::new(TYPE_MISMATCH, message).with_hint("Give the tuple one member for each column."))
}

macro_rules! tuple_from_row {
    ([$($done:ident $at:tt)*]) => {};
    ([$($done:ident $at:tt)*] $next:ident $index:tt $($rest:tt)*) => {
        impl<'a, $($done: FromValue<'a>,)* $next: FromValue<'a>> FromRow<'a> for ($($done,)* $next,) {
            fn from_row(row: Row<'a>) -> Result<Self> {
                expect_columns(row, $index + 1)?;
                Ok(($(row.get($at)?,)* row.get($index)?,))
            }
        }
        tuple_from_row!([$($done $at)* $next $index] $($rest)*);
    };
}

tuple_from_row!([] A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7 I 8 J 9 K 10 L 11 M 12 N 13 O 14 P 15);

/// A result in parts. The first names the columns, and the last carries [`Rows::affected`].
#[derive(Debug)]
pub struct RowStream {
    first: Option<Rows>,
    parts: Streaming<proto::Result>,
    address: Arc<str>,
}

impl RowStream {
    /// Waits for the first part, so that a call that fails outright does so here.
    pub(crate) async fn start(parts: Streaming<proto::Result>, address: Arc<str>) -> Result<Self> {
        let mut stream = RowStream {
            first: None,
            parts,
            address,
        };
        stream.first = stream.next().await.transpose()?;
        Ok(stream)
    }

    /// The next part, or `None` after the last.
    pub async fn next(&mut self) -> Option<Result<Rows>> {
        StreamExt::next(self).await
    }
}

impl Stream for RowStream {
    type Item = Result<Rows>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Rows>>> {
        if let Some(first) = self.first.take() {
            return Poll::Ready(Some(Ok(first)));
        }
        Pin::new(&mut self.parts)
            .poll_next(cx)
            .map_ok(Rows)
            .map_err(|status| Error::from_status(&status, &self.address, Effect::MayWrite))
    }
}
