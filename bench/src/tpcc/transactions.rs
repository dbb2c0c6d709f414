//! The five transactions, as an application would write them. Calls that do not depend on each
//! other's answers share a round trip.
//!
//! Locks: warehouse, district, stock by item, customer; and new orders by district before their
//! customers by district. So no mix of them deadlocks.

use hmhybrid_client::{Call, Error, Result, Row, Rows};

use super::input::{Customer, District, Input, KnownBy, NewOrder, Payment};
use super::random::Cents;
use super::{DISTRICTS, Session};

/// An order that would leave less than this has the shelf refilled.
const MIN_STOCK: u32 = 10;
const REFILL: u32 = 91;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// As one New-Order in a hundred is meant to be.
    RolledBack,
}

impl Input {
    /// Runs the transaction to its end. `now` is a `timestamp` literal.
    pub async fn run(&self, session: &mut impl Session, now: &str) -> Result<Outcome> {
        let outcome = match self {
            Input::NewOrder(order) => new_order(session, order, now).await,
            Input::Payment(payment) => pay(session, payment, now).await,
            Input::OrderStatus(customer) => order_status(session, customer).await,
            Input::Delivery { warehouse, carrier } => {
                deliver(session, *warehouse, *carrier, now).await
            }
            Input::StockLevel {
                district,
                threshold,
            } => stock_level(session, *district, *threshold).await,
        };
        if outcome.is_err() {
            // The first error is the one to report.
            let _ = session.rollback().await;
        }
        outcome
    }
}

impl District {
    /// A call whose first parameters name this district.
    fn call(self, name: &str) -> Call {
        Call::named(name).bind(self.warehouse).bind(self.id)
    }
}

fn found<'a>(row: Option<Row<'a>>) -> Result<Row<'a>> {
    row.ok_or_else(|| {
        Error::new(
            "P0002",
            "a row is missing; is this the scale that was loaded?",
        )
    })
}

/// Of the customers with one last name, the specification takes the middle one by first name.
fn middle_customer(namesakes: &Rows) -> Result<u32> {
    found(namesakes.iter().nth(namesakes.len().saturating_sub(1) / 2))?.get(0)
}

async fn new_order(session: &mut impl Session, order: &NewOrder, now: &str) -> Result<Outcome> {
    let NewOrder {
        district, lines, ..
    } = order;
    let mut reads = vec![
        district.call("customer_and_tax").bind(order.customer),
        district.call("take_order_id"),
    ];
    for line in lines {
        let stock = Call::named("lock_stock").bind(line.supplier);
        reads.extend([Call::named("get_item"), stock].map(|call| call.bind(line.item)));
    }
    let answers = session.calls(reads).await?;
    let id: u32 = found(answers[1].first())?.get(0)?;

    let all_local = lines.iter().all(|line| line.supplier == district.warehouse);
    let head = district.call("add_order").bind(id).bind(order.customer);
    let mut writes = vec![
        head.bind(now).bind(lines.len()).bind(u32::from(all_local)),
        district.call("add_new_order").bind(id),
    ];
    let mut previous = None;
    for (number, (line, answers)) in (1_u32..).zip(lines.iter().zip(answers[2..].chunks(2))) {
        let Some(item) = answers[0].first() else {
            session.calls(writes).await?;
            session.rollback().await?;
            return Ok(Outcome::RolledBack);
        };
        let stock = found(answers[1].first())?;
        // An order can name an item twice, and both lines read the stock before either took any.
        let held: u32 = match previous {
            Some((shelf, left)) if shelf == (line.supplier, line.item) => left,
            _ => stock.get(0)?,
        };
        let refill = if held < line.quantity + MIN_STOCK {
            REFILL
        } else {
            0
        };
        let left = held + refill - line.quantity;
        previous = Some(((line.supplier, line.item), left));

        let price_cents = (item.get::<f64>(0)? * 100.0).round() as u32;
        writes.push(
            Call::named("take_stock")
                .bind(line.supplier)
                .bind(line.item)
                .bind(left)
                .bind(line.quantity)
                .bind(u32::from(line.supplier != district.warehouse)),
        );
        writes.push(
            (district.call("add_order_line").bind(id).bind(number))
                .bind(line.item)
                .bind(line.supplier)
                .bind(line.quantity)
                .bind(Cents(price_cents * line.quantity).to_string())
                .bind(stock.get::<&str>(district.id as usize)?),
        );
    }
    session.commit_with(writes).await?;
    Ok(Outcome::Committed)
}

async fn pay(session: &mut impl Session, payment: &Payment, now: &str) -> Result<Outcome> {
    let (till, home) = (payment.district, payment.customer.district);
    let amount = payment.amount.to_string();
    let first = vec![
        (Call::named("pay_warehouse").bind(till.warehouse)).bind(&amount),
        till.call("pay_district").bind(&amount),
        match &payment.customer.known_by {
            KnownBy::Id(id) => home.call("lock_customer").bind(id),
            KnownBy::LastName(name) => home.call("customers_named").bind(name),
        },
    ];
    let mut answers = session.calls(first).await?;
    let id = match payment.customer.known_by {
        KnownBy::Id(id) => id,
        KnownBy::LastName(_) => {
            let id = middle_customer(&answers[2])?;
            let lock = vec![home.call("lock_customer").bind(id)];
            answers[2] = session.calls(lock).await?.remove(0);
            id
        }
    };
    let text = |at: usize| found(answers[at].first())?.get::<&str>(0);
    let (warehouse_name, district_name, credit) = (text(0)?, text(1)?, text(2)?);

    let charge = |name| home.call(name).bind(id).bind(&amount);
    let charge = match credit {
        "BC" => charge("pay_customer_with_note").bind(format!(
            "{id} {} {} {} {} {amount} | ",
            home.id, home.warehouse, till.id, till.warehouse
        )),
        _ => charge("pay_customer"),
    };
    let record = (home.call("add_history").bind(id))
        .bind(till.warehouse)
        .bind(till.id)
        .bind(now)
        .bind(&amount)
        .bind(format!("{warehouse_name}    {district_name}"));
    session.commit_with(vec![charge, record]).await?;
    Ok(Outcome::Committed)
}

async fn order_status(session: &mut impl Session, customer: &Customer) -> Result<Outcome> {
    let home = customer.district;
    let latest = |id: u32| home.call("latest_order").bind(id);
    let calls = match &customer.known_by {
        KnownBy::Id(id) => vec![latest(*id), home.call("get_customer").bind(id)],
        KnownBy::LastName(name) => {
            let search = vec![home.call("customers_named").bind(name)];
            vec![latest(middle_customer(&session.calls(search).await?[0])?)]
        }
    };
    let order: u32 = found(session.calls(calls).await?[0].first())?.get(0)?;
    let lines = home.call("order_lines").bind(order);
    session.commit_with(vec![lines]).await?;
    Ok(Outcome::Committed)
}

async fn deliver(
    session: &mut impl Session,
    warehouse: u32,
    carrier: u32,
    now: &str,
) -> Result<Outcome> {
    let districts = (1..=DISTRICTS).map(|id| District { warehouse, id });
    let locks = districts.clone().map(|d| d.call("lock_oldest_new_order"));
    let oldest = session.calls(locks.collect()).await?;

    let (mut served, mut calls) = (Vec::new(), Vec::new());
    for (district, oldest) in districts.zip(&oldest) {
        let Some(order) = oldest.first() else {
            continue;
        };
        let order: u32 = order.get(0)?;
        served.push(district);
        calls.extend([
            district.call("remove_new_order").bind(order),
            district.call("set_carrier").bind(order).bind(carrier),
            district.call("deliver_lines").bind(order).bind(now),
            district.call("order_total").bind(order),
        ]);
    }
    let answers = session.calls(calls).await?;

    let mut bills = Vec::new();
    for (district, answers) in served.into_iter().zip(answers.chunks(4)) {
        let customer: u32 = found(answers[1].first())?.get(0)?;
        let total: &str = found(answers[3].first())?.get(0)?;
        bills.push(district.call("bill_customer").bind(customer).bind(total));
    }
    session.commit_with(bills).await?;
    Ok(Outcome::Committed)
}

async fn stock_level(
    session: &mut impl Session,
    district: District,
    threshold: u32,
) -> Result<Outcome> {
    let answers = session.calls(vec![district.call("next_order_id")]).await?;
    let next: u32 = found(answers[0].first())?.get(0)?;
    let count = district.call("count_low_stock").bind(next).bind(threshold);
    session.commit_with(vec![count]).await?;
    Ok(Outcome::Committed)
}
