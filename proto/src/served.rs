//! The services once more, for a server that weighs each request before it decodes it, and encodes
//! each [`Reply`](crate::Reply) itself.

use std::any::TypeId;
use std::marker::PhantomData;

use prost::Message;
use prost::bytes::Buf;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tonic::Status;
use tonic::codec::{self, BufferSettings, DecodeBuf};
use tonic_prost::{ProstDecoder, ProstEncoder};

use crate::{
    Call, ExecuteRequest, MAX_DECODED_BYTES, Pattern, Request, RequestBatch, SQLSTATE_KEY, Value,
};

include!(concat!(env!("OUT_DIR"), "/served/hmhybrid.v1.rs"));

/// The same on the wire as a `ReplyBatch`.
#[derive(Clone, PartialEq, prost::Message)]
pub struct EncodedBatch {
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub replies: Vec<Vec<u8>>,
    #[prost(bool, tag = "2")]
    pub last: bool,
}

/// A repeated field's number, and what each of its items takes.
type Level = (u32, usize);

const VALUES: Level = (3, size_of::<Value>());
/// An item takes two bytes on the wire, so a message this small cannot pass the limit.
const SMALL_BYTES: usize = MAX_DECODED_BYTES / size_of::<Request>();

/// The repeated fields of a request, each within the one before.
fn levels<T: 'static>() -> &'static [Level] {
    match TypeId::of::<T>() {
        id if id == TypeId::of::<RequestBatch>() => {
            &[(1, size_of::<Request>()), (2, size_of::<Call>()), VALUES]
        }
        id if id == TypeId::of::<ExecuteRequest>() => &[(1, size_of::<Call>()), VALUES],
        id if id == TypeId::of::<Call>() => &[VALUES],
        _ => &[(1, size_of::<Pattern>())],
    }
}

/// What the items of `message` would take, up to its first fault, where decoding stops too.
fn weigh(mut message: &[u8], levels: &[Level]) -> usize {
    let Some((&(number, item_bytes), inner)) = levels.split_first() else {
        return 0;
    };
    let mut bytes = 0;
    while !message.is_empty() {
        match decode_key(&mut message) {
            Ok((field, WireType::LengthDelimited)) if field == number => {
                let length = decode_varint(&mut message)
                    .ok()
                    .and_then(|n| usize::try_from(n).ok());
                let Some(item) = length.and_then(|length| message.split_off(..length)) else {
                    break;
                };
                bytes += item_bytes + weigh(item, inner);
            }
            Ok((field, kind))
                if skip_field(kind, field, &mut message, DecodeContext::default()).is_ok() => {}
            _ => break,
        }
    }
    bytes
}

/// Fails if `message`, as a `T`, would take over [`MAX_DECODED_BYTES`].
pub fn check_weight<T: 'static>(message: &[u8]) -> Result<(), Status> {
    if message.len() <= SMALL_BYTES || weigh(message, levels::<T>()) <= MAX_DECODED_BYTES {
        return Ok(());
    }
    let mut status = Status::resource_exhausted(format!(
        "the message has too many calls and values: they would take over {MAX_DECODED_BYTES} bytes"
    ));
    let code = tonic::metadata::MetadataValue::from_static("54000");
    status.metadata_mut().insert(SQLSTATE_KEY, code);
    Err(status)
}

pub struct Codec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Codec(PhantomData)
    }
}

impl<T: Message + 'static, U: Message + Default + 'static> codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Decoder<U>;

    fn encoder(&mut self) -> ProstEncoder<T> {
        ProstEncoder::new(BufferSettings::default())
    }

    fn decoder(&mut self) -> Decoder<U> {
        Decoder(ProstDecoder::new(BufferSettings::default()))
    }
}

pub struct Decoder<U>(ProstDecoder<U>);

impl<U: Message + Default + 'static> codec::Decoder for Decoder<U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        // tonic has gathered the message in one piece.
        check_weight::<U>(buffer.chunk())?;
        self.0.decode(buffer)
    }
}
