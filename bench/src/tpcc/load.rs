//! Fills the empty tables. The same scale and seed give the same rows.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use fastrand::Rng;
use hmhybrid_wire::{Connection, Result};

use super::random::{Cents, Skew, chance, last_name};
use super::{DISTRICTS, Scale};

const INSERT_BYTES: usize = 256 << 10;
const LOADED_AT: &str = "'2024-01-01 00:00:00'";
/// What each customer has paid so far.
const FIRST_PAYMENT: Cents = Cents(1000);
const TABLES: &str =
    "warehouse, district, customer, history, orders, new_order, item, stock, order_line";

/// Loads in one transaction, and then vacuums and analyses.
pub async fn load(postgres: &mut Connection, scale: Scale, seed: u64) -> Result<()> {
    postgres.batch("BEGIN").await?;
    // Checking a foreign key once at the end is several times faster than row by row.
    let sql = "SELECT format('ALTER TABLE %s DROP CONSTRAINT %I;', conrelid::regclass, conname),
                      format('ALTER TABLE %s ADD CONSTRAINT %I %s;',
                             conrelid::regclass, conname, pg_get_constraintdef(oid))
               FROM pg_constraint
               WHERE contype = 'f' AND conrelid = ANY (string_to_array($1, ', ')::regclass[])
               ORDER BY oid";
    let keys = postgres.query(sql, &[Some(TABLES)]).await?.rows;
    let script = |at: usize| -> String { keys.iter().flat_map(|key| key[at].clone()).collect() };
    postgres.batch(&script(0)).await?;

    let mut loader = Loader {
        postgres,
        scale,
        random: Random(Rng::with_seed(seed)),
        unsent: BTreeMap::new(),
    };
    loader.everything().await?;

    postgres.batch(&script(1)).await?;
    postgres.batch("COMMIT").await?;
    let vacuum = format!("VACUUM ANALYZE {TABLES}");
    postgres.batch(&vacuum).await.map(drop)
}

struct Loader<'a> {
    postgres: &'a mut Connection,
    scale: Scale,
    random: Random,
    /// An unfinished INSERT for each table.
    unsent: BTreeMap<&'static str, String>,
}

impl Loader<'_> {
    async fn everything(&mut self) -> Result<()> {
        for item in 1..=self.scale.items {
            let r = &mut self.random;
            let (image, name) = (r.0.u32(1..=10_000), r.text(14..=24));
            let (price, data) = (Cents(r.0.u32(100..=10_000)), r.brand());
            let row = format!("{item},{image},'{name}',{price},'{data}'");
            self.add("item", row).await?;
        }
        for warehouse in 1..=self.scale.warehouses {
            self.warehouse(warehouse).await?;
        }
        for insert in self.unsent.values() {
            self.postgres.batch(insert).await?;
        }
        Ok(())
    }

    async fn warehouse(&mut self, w: u32) -> Result<()> {
        let takings = FIRST_PAYMENT.0 * self.scale.customers;
        let row = format!("{w},{},{}", self.random.site(), Cents(takings * DISTRICTS));
        self.add("warehouse", row).await?;
        for item in 1..=self.scale.items {
            let r = &mut self.random;
            let notes: Vec<_> = (0..DISTRICTS).map(|_| r.text(24..=24)).collect();
            let (quantity, notes, data) = (r.0.u32(10..=100), notes.join("','"), r.brand());
            let row = format!("{item},{w},{quantity},'{notes}',0,0,0,'{data}'");
            self.add("stock", row).await?;
        }
        for d in 1..=DISTRICTS {
            let (site, next_order) = (self.random.site(), self.scale.customers + 1);
            let row = format!("{d},{w},{site},{},{next_order}", Cents(takings));
            self.add("district", row).await?;
            let mut customers: Vec<_> = (1..=self.scale.customers).collect();
            for &customer in &customers {
                self.customer(w, d, customer).await?;
            }
            self.random.0.shuffle(&mut customers);
            for (order, customer) in (1..).zip(customers) {
                self.order(w, d, order, customer).await?;
            }
        }
        Ok(())
    }

    async fn customer(&mut self, w: u32, d: u32, c: u32) -> Result<()> {
        let r = &mut self.random;
        let last = match c <= self.scale.last_names() {
            true => last_name(c - 1),
            false => Skew::NAME_LOADED.last_name(&mut r.0, self.scale),
        };
        let (first, address, phone) = (r.text(8..=16), r.address(), r.digits(16));
        let credit = if chance(&mut r.0, 10) { "BC" } else { "GC" };
        let (discount, data, note) = (r.0.u32(..=5000), r.text(300..=500), r.text(12..=24));
        let row = format!(
            "{c},{d},{w},'{first}','OE','{last}',{address},'{phone}',{LOADED_AT},'{credit}',\
             50000,0.{discount:04},-{FIRST_PAYMENT},{FIRST_PAYMENT},1,0,'{data}'"
        );
        self.add("customer", row).await?;
        let row = format!("{c},{d},{w},{d},{w},{LOADED_AT},{FIRST_PAYMENT},'{note}'");
        self.add("history", row).await
    }

    async fn order(&mut self, w: u32, d: u32, o: u32, customer: u32) -> Result<()> {
        let delivered = o <= self.scale.customers * 7 / 10;
        let (carrier, delivery) = match delivered {
            true => (self.random.0.u32(1..=10).to_string(), LOADED_AT),
            false => ("NULL".into(), "NULL"),
        };
        let lines = self.random.0.u32(5..=15);
        let row = format!("{o},{d},{w},{customer},{LOADED_AT},{carrier},{lines},1");
        self.add("orders", row).await?;
        if !delivered {
            self.add("new_order", format!("{o},{d},{w}")).await?;
        }
        for number in 1..=lines {
            let r = &mut self.random;
            let (item, note) = (r.0.u32(1..=self.scale.items), r.text(24..=24));
            let amount = Cents(if delivered { 0 } else { r.0.u32(1..=999_999) });
            let row = format!("{o},{d},{w},{number},{item},{w},{delivery},5,{amount},'{note}'");
            self.add("order_line", row).await?;
        }
        Ok(())
    }

    async fn add(&mut self, table: &'static str, row: String) -> Result<()> {
        let insert = self.unsent.entry(table).or_default();
        match insert.is_empty() {
            true => insert.extend(["INSERT INTO ", table, " VALUES (", &row, ")"]),
            false => insert.extend([",(", &row, ")"]),
        }
        if insert.len() >= INSERT_BYTES {
            self.postgres.batch(insert).await?;
            insert.clear();
        }
        Ok(())
    }
}

/// Makes only text that needs no escaping.
struct Random(Rng);

impl Random {
    fn text(&mut self, length: RangeInclusive<u32>) -> String {
        let length = self.0.u32(length);
        (0..length).map(|_| self.0.alphanumeric()).collect()
    }

    fn digits(&mut self, length: u32) -> String {
        (0..length).map(|_| self.0.digit(10)).collect()
    }

    /// The data of an item or its stock, which says ORIGINAL one time in ten.
    fn brand(&mut self) -> String {
        const MARK: &str = "ORIGINAL";
        let mut data = self.text(26..=50);
        if chance(&mut self.0, 10) {
            let at = self.0.u32(..=(data.len() - MARK.len()) as u32) as usize;
            data.replace_range(at..at + MARK.len(), MARK);
        }
        data
    }

    /// Five columns.
    fn address(&mut self) -> String {
        let [street_1, street_2, city] = [(); 3].map(|()| self.text(10..=20));
        let (state, zip) = (self.text(2..=2), self.digits(4));
        format!("'{street_1}','{street_2}','{city}','{state}','{zip}11111'")
    }

    /// The name, address and tax of a warehouse or a district.
    fn site(&mut self) -> String {
        let (name, address) = (self.text(6..=10), self.address());
        format!("'{name}',{address},0.{:04}", self.0.u32(..=2000))
    }
}
