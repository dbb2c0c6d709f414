//! Writes a Pipeline reply straight from its answers.
//!
//! Building the generated messages first takes an allocation for each row and each result, and
//! their encoder measures a value again for each message that encloses it.

use hmhybrid_proto as pb;
use hmhybrid_value::{Result, Value};
use prost::{
    Message,
    encoding::{encode_varint, encoded_len_varint},
};

use super::convert::{self, Labelled};
use crate::{limits::PART_BYTES, txn::Answer};

// Field numbers with their wire types, from cache.proto.
const REPLY_ID: u8 = 1 << 3;
const REPLY_RESULTS: u8 = 2 << 3 | 2;
const RESULT_ROWS: u8 = 1 << 3 | 2;
const ROW_VALUES: u8 = 1 << 3 | 2;
const VALUE_INTEGER: u8 = 2 << 3;

fn varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Writes a field that is a message. Most are short enough for a length of one byte.
#[inline]
fn nested(field: u8, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    out.extend([field, 0]);
    let start = out.len();
    body(out);
    let length = out.len() - start;
    if length < 0x80 {
        out[start - 1] = length as u8;
    } else {
        let more = encoded_len_varint(length as u64) - 1;
        out.resize(out.len() + more, 0);
        out.copy_within(start..start + length, start + more);
        encode_varint(length as u64, &mut &mut out[start - 1..]);
    }
}

fn append(message: &impl Message, out: &mut Vec<u8>) {
    message.encode(out).expect("a vector grows");
}

/// A `Reply`.
pub fn reply(id: u64, result: Result<Vec<Answer>>, labelled: &Labelled) -> Vec<u8> {
    let answers = match result {
        Ok(answers) => answers,
        Err(error) => {
            let error = Some(convert::error(&error, PART_BYTES / 8));
            let results = Vec::new();
            return pb::Reply { id, results, error }.encode_to_vec();
        }
    };
    let guess = |answer: &Answer| 8 + 8 * answer.cells.len();
    let mut out = Vec::with_capacity(8 + answers.iter().map(guess).sum::<usize>());
    out.push(REPLY_ID);
    varint(id, &mut out);
    for (at, answer) in answers.into_iter().enumerate() {
        nested(REPLY_RESULTS, &mut out, |out| {
            append(
                &convert::head(&answer, labelled.binary_search(&at).is_ok()),
                out,
            );
            let mut cells = answer.cells.into_iter();
            for _ in 0..answer.rows {
                nested(RESULT_ROWS, out, |out| {
                    for (output, cell) in answer.outputs.iter().zip(&mut cells) {
                        nested(ROW_VALUES, out, |out| match cell {
                            Value::Int(n) => {
                                out.push(VALUE_INTEGER);
                                varint((n << 1 ^ n >> 63) as u64, out);
                            }
                            cell => append(&convert::value(cell, output.ty), out),
                        });
                    }
                });
            }
        });
    }
    out
}

#[cfg(test)]
mod tests {
    use hmhybrid_value::Type;

    use super::*;
    use crate::schema::Output;

    fn answers(seed: u64) -> Vec<Answer> {
        let mut random = fastrand::Rng::with_seed(seed);
        let output = |ty| Output {
            name: "c".into(),
            ty,
            origin: Default::default(),
        };
        let answer = |_| {
            let rows = random.usize(..4);
            let row = |_| {
                let length = random.usize(..20_000) >> random.u32(..16);
                [
                    Value::Int(random.i64(..) >> random.u32(..64)),
                    Value::Text("x".repeat(length).into()),
                    Value::Null,
                ]
            };
            Answer {
                outputs: [Type::Int8, Type::Text, Type::Bool].map(output).into(),
                rows,
                cells: (0..rows).flat_map(row).collect(),
                affected: random.u64(..3),
                forwarded: random.bool(),
                repeated: random.bool(),
            }
        };
        (0..seed % 4).map(answer).collect()
    }

    #[test]
    fn a_reply_decodes_to_what_the_generated_code_would_send() {
        for seed in 0..300 {
            let expected = pb::Reply {
                id: seed * seed,
                results: convert::results(answers(seed), &vec![1]),
                error: None,
            };
            let encoded = reply(seed * seed, Ok(answers(seed)), &vec![1]);
            assert_eq!(pb::Reply::decode(&encoded[..]), Ok(expected), "seed {seed}");
        }
    }
}
