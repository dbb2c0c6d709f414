//! The Rust client: typed parameters, cells and errors.

use std::fmt::Debug;

use hmhybrid_client::{Call, Client, FromValue, ToValue};

use crate::support::{Stack, deposit};

async fn round_trip<T>(client: &Client, sql_type: &str, value: T)
where
    T: ToValue + for<'a> FromValue<'a> + Clone + Debug + PartialEq,
{
    let call = Call::sql(format!("SELECT $1::{sql_type}")).bind(&value);
    assert_eq!(
        client.call(call).await.unwrap().decode(),
        Ok(vec![(value,)])
    );
}

#[tokio::test]
async fn values_come_back_as_they_went() {
    let stack = Stack::start().await;
    let client = &stack.client().await;
    round_trip(client, "bool", true).await;
    round_trip(client, "int2", i16::MIN).await;
    round_trip(client, "int8", i64::MIN).await;
    round_trip(client, "numeric", u64::MAX).await;
    round_trip(client, "float4", 0.1_f32).await;
    round_trip(client, "float8", f64::NEG_INFINITY).await;
    round_trip(client, "numeric", String::from("1.50")).await;
    round_trip(client, "text", String::from("Zoë's")).await;
    round_trip(client, "bytea", vec![0_u8, 255]).await;
    round_trip(client, "text", None::<String>).await;
    round_trip(client, "int4", Some(0)).await;
    round_trip(client, "uuid", uuid::Uuid::from_u128(0xfeed)).await;

    let moment = jiff::civil::date(2024, 2, 29).at(23, 59, 1, 123_456_000);
    round_trip(client, "date", moment.date()).await;
    round_trip(client, "time", moment.time()).await;
    round_trip(client, "timestamp", moment).await;
    let instant = jiff::Timestamp::from_microsecond(1_700_000_000_123_456).unwrap();
    round_trip(client, "timestamptz", instant).await;
}

#[tokio::test]
async fn a_cell_of_another_type_is_an_error_that_names_its_column() {
    let stack = Stack::start().await;
    let sql = "SELECT 300, NULL::text, 1.5, 1e300::float8";
    let rows = stack.client().await.call(Call::sql(sql)).await.unwrap();
    let row = rows.first().unwrap();
    for (error, sqlstate, message) in [
        (row.get::<u8>(0).err(), "22003", "column 0: 300 is out"),
        (row.get::<bool>(0).err(), "42804", "column 0: cannot read"),
        (
            row.get::<&str>(1).err(),
            "22004",
            "column 1: cannot read NULL",
        ),
        (row.get::<i64>(2).err(), "42804", "column 2: cannot read"),
        (row.get::<f32>(3).err(), "22003", "column 3: 1e300 is out"),
        (row.get::<i64>(4).err(), "42703", "there is no column 4"),
        (rows.decode::<(i64,)>().err(), "42804", "cannot read a row"),
    ] {
        let error = error.unwrap();
        assert_eq!(error.sqlstate(), sqlstate);
        assert!(error.message().starts_with(message), "{error}");
    }
}

#[tokio::test]
async fn a_transaction_is_all_or_nothing_and_its_error_is_whole() {
    let stack = Stack::start().await;
    let client = stack.client().await;
    let taken = Call::named("open").bind(2).bind("Eve").bind(0);
    let failed = client.transaction(vec![deposit(1, 1), taken.clone()]).await;
    let error = failed.unwrap_err();
    assert_eq!(
        [error.sqlstate(), error.table(), error.constraint()],
        ["23505", "accounts", "accounts_pkey"]
    );
    assert_eq!(error.detail(), "Key (id)=(2) already exists.");
    assert_eq!(client.stream(taken).await.err(), Some(error));

    let transfer = vec![deposit(1, -10).with_columns(), deposit(2, 10)];
    let results = client.transaction(transfer).await.unwrap();
    assert_eq!(results[0].columns()[0].name, "balance");
    assert_eq!((results[1].affected(), results[1].forwarded()), (1, false));
    client.flush().await.unwrap();
    assert_eq!(stack.database.balances().await, ["90", "15"]);
}

#[tokio::test]
async fn a_malformed_address_is_refused() {
    for address in [
        "",
        "7432",
        ":7432",
        "127.0.0.1",
        "127.0.0.1:99999",
        "ftp://127.0.0.1:1",
    ] {
        let error = Client::connect(address).await.unwrap_err();
        assert_eq!(error.message(), "invalid server address", "{address}");
    }
}
