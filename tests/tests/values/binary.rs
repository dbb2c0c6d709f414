//! Values to and from PostgreSQL's binary format, and the packed form of `numeric`.

use fastrand::Rng;
use hmhybrid_value::{Code, Numeric, Type, Value};
use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArgumentBuffer, PgTypeInfo};
use sqlx::{Connection, PgConnection, Postgres, Row};

use crate::literals::{Sample, pick, samples};
use crate::oracle::{Claims, connect, database_url, hex, seeded};

fn binary(value: &Value<'_>, ty: Type) -> Vec<u8> {
    let mut bytes = Vec::new();
    value.write_binary(ty, &mut bytes);
    bytes
}

#[tokio::test]
async fn we_write_and_read_what_postgres_sends() {
    let (mut rng, mut claims) = (seeded(), Claims::default());
    let mut connection = connect().await;
    for ty in Type::NATIVE {
        let lookup = format!("SELECT typsend FROM pg_type WHERE oid = {}", ty.oid());
        let found = connection.query(&lookup, &[]).await.unwrap();
        let send = found.rows[0][0].as_ref().unwrap();
        let count = if ty == Type::Numeric { 1500 } else { 100 };
        for Sample { value, sql } in samples(ty, count, &mut rng) {
            let bytes = binary(&value, ty);
            assert_eq!(Value::from_binary(&bytes, ty), Ok(value), "{sql}");
            claims.row(format!("{send}({sql})"), vec![hex(&bytes)]);
        }
    }
    claims.check().await;
}

#[tokio::test]
async fn damaged_bytes_fare_as_they_do_in_postgres() {
    let mut rng = seeded();
    // Only sqlx sends parameters in binary.
    let mut connection = PgConnection::connect(database_url().await).await.unwrap();
    for ty in Type::NATIVE {
        let count = if ty == Type::Numeric { 400 } else { 40 };
        for Sample { value, .. } in samples(ty, count, &mut rng) {
            let bytes = damaged(binary(&value, ty), &mut rng);
            let query = sqlx::query("SELECT $1").persistent(false);
            let theirs = query.bind(Raw(&bytes, ty)).fetch_one(&mut connection).await;
            let case = format!("{ty:?} {bytes:02x?}");
            match (Value::from_binary(&bytes, ty), theirs) {
                (Ok(ours), Ok(row)) => {
                    let echo = row.try_get_raw(0).unwrap().as_bytes().unwrap();
                    assert_eq!(Value::from_binary(echo, ty), Ok(ours), "{case}");
                }
                (Err(ours), Err(sqlx::Error::Database(theirs))) => {
                    assert_eq!(ours.code.as_str(), theirs.code().unwrap(), "{case}");
                    // PostgreSQL adds the parameter's number, and words a short read in two ways.
                    let is_alike = theirs.message().starts_with(&ours.message);
                    assert!(
                        is_alike || ours.code == Code::PROTOCOL_VIOLATION,
                        "{case}: {ours}"
                    );
                }
                (ours, theirs) => panic!("{case}: {ours:?} against {theirs:?}"),
            }
        }
    }
}

#[tokio::test]
async fn the_longest_numeric_fits_the_binary_format() {
    let ty = Type::Numeric;
    let text = format!("-{}.{}", "9".repeat(131_072), "7".repeat(16_383));
    let Sample { value, sql } = Sample::new(&text, ty);
    let bytes = binary(&value, ty);
    assert!(Value::from_binary(&bytes, ty) == Ok(value));
    let mut claims = Claims::default();
    claims.row(format!("numeric_send({sql})"), vec![hex(&bytes)]);
    claims.check().await;
}

#[test]
fn a_packed_numeric_keeps_its_value_and_scale() {
    for Sample { value, sql } in samples(Type::Numeric, 2000, &mut seeded()) {
        let Value::Numeric(numeric) = value else {
            panic!("{sql} is no numeric");
        };
        let mut packed = Vec::new();
        numeric.pack(&mut packed);
        assert_eq!(Numeric::unpack(&packed), numeric);
    }
}

fn damaged(mut bytes: Vec<u8>, rng: &mut Rng) -> Vec<u8> {
    let noise = pick(&[0, 1, 0x40, 0xff, rng.u8(..)], rng);
    match rng.u8(..8) {
        0 => bytes.truncate(rng.usize(..=bytes.len())),
        1 => bytes.push(noise),
        _ => rng
            .choice(&mut bytes)
            .into_iter()
            .for_each(|byte| *byte = noise),
    }
    bytes
}

/// A parameter of the given type, sent as these bytes.
struct Raw<'a>(&'a [u8], Type);

impl sqlx::Type<Postgres> for Raw<'_> {
    fn type_info() -> PgTypeInfo {
        PgTypeInfo::with_oid(Oid(Type::Bytea.oid()))
    }
}

impl sqlx::Encode<'_, Postgres> for Raw<'_> {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        buffer.extend_from_slice(self.0);
        Ok(IsNull::No)
    }

    fn produces(&self) -> Option<PgTypeInfo> {
        Some(PgTypeInfo::with_oid(Oid(self.1.oid())))
    }
}
