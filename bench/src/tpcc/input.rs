//! What the users type. It depends on the seed alone, never on an answer.

use fastrand::Rng;

use super::random::{Cents, Skew, chance};
use super::{DISTRICTS, Scale};

/// One transaction to run.
#[derive(Clone, Debug)]
pub enum Input {
    NewOrder(NewOrder),
    Payment(Payment),
    OrderStatus(Customer),
    Delivery { warehouse: u32, carrier: u32 },
    StockLevel { district: District, threshold: u32 },
}

#[derive(Clone, Copy, Debug)]
pub struct District {
    pub warehouse: u32,
    pub id: u32,
}

#[derive(Clone, Debug)]
pub struct NewOrder {
    pub district: District,
    pub customer: u32,
    /// Sorted, so that all orders lock stock in one order.
    pub lines: Vec<Line>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Line {
    pub item: u32,
    pub supplier: u32,
    pub quantity: u32,
}

#[derive(Clone, Debug)]
pub struct Payment {
    pub district: District,
    pub customer: Customer,
    pub amount: Cents,
}

#[derive(Clone, Debug)]
pub struct Customer {
    pub district: District,
    pub known_by: KnownBy,
}

#[derive(Clone, Debug)]
pub enum KnownBy {
    Id(u32),
    LastName(String),
}

/// One user's endless series of transactions.
pub struct Terminal {
    scale: Scale,
    home: District,
    random: Rng,
}

impl Terminal {
    /// Terminals are numbered from 0, and dealt to the warehouses in turn.
    pub fn new(scale: Scale, seed: u64, number: u32) -> Terminal {
        let home = District {
            warehouse: number % scale.warehouses + 1,
            id: number / scale.warehouses % DISTRICTS + 1,
        };
        let random = Rng::with_seed(seed.wrapping_add(number.into())).fork();
        Terminal {
            scale,
            home,
            random,
        }
    }

    pub fn next_input(&mut self) -> Input {
        match self.random.u32(..100) {
            0..45 => Input::NewOrder(self.new_order()),
            45..88 => Input::Payment(self.payment()),
            88..92 => {
                let district = self.district_of(self.home.warehouse);
                Input::OrderStatus(self.customer(district))
            }
            92..96 => Input::Delivery {
                warehouse: self.home.warehouse,
                carrier: self.random.u32(1..=10),
            },
            _ => Input::StockLevel {
                district: self.home,
                threshold: self.random.u32(10..=20),
            },
        }
    }

    fn new_order(&mut self) -> NewOrder {
        let count = self.random.u32(5..=15);
        let mut lines: Vec<_> = (0..count).map(|_| self.line()).collect();
        if chance(&mut self.random, 1) {
            // No such item. It sorts last, so the order is refused only after all its other work.
            lines[0].item = self.scale.items + 1;
        }
        lines.sort_unstable();
        NewOrder {
            district: self.district_of(self.home.warehouse),
            customer: self.customer_id(),
            lines,
        }
    }

    fn line(&mut self) -> Line {
        Line {
            item: Skew::ITEM.draw(&mut self.random, 1..=self.scale.items),
            supplier: self.remote_warehouse(1).unwrap_or(self.home.warehouse),
            quantity: self.random.u32(1..=10),
        }
    }

    fn payment(&mut self) -> Payment {
        let district = self.district_of(self.home.warehouse);
        let remote = self.remote_warehouse(15);
        let residence = remote.map_or(district, |warehouse| self.district_of(warehouse));
        Payment {
            district,
            customer: self.customer(residence),
            amount: Cents(self.random.u32(100..=500_000)),
        }
    }

    fn customer(&mut self, district: District) -> Customer {
        let known_by = match chance(&mut self.random, 60) {
            true => KnownBy::LastName(Skew::NAME_ASKED.last_name(&mut self.random, self.scale)),
            false => KnownBy::Id(self.customer_id()),
        };
        Customer { district, known_by }
    }

    fn customer_id(&mut self) -> u32 {
        Skew::CUSTOMER.draw(&mut self.random, 1..=self.scale.customers)
    }

    fn district_of(&mut self, warehouse: u32) -> District {
        let id = self.random.u32(1..=DISTRICTS);
        District { warehouse, id }
    }

    /// Another warehouse than the home one, that often.
    fn remote_warehouse(&mut self, percent: u32) -> Option<u32> {
        let count = self.scale.warehouses;
        (count > 1 && chance(&mut self.random, percent))
            .then(|| (self.home.warehouse + self.random.u32(..count - 1)) % count + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mix_is_the_specifications() {
        let scale = Scale::full(3);
        let mut terminal = Terminal::new(scale, 1, 1);
        let (mut kinds, mut refused, mut remote) = ([0; 5], 0, 0);
        for _ in 0..100_000 {
            kinds[match terminal.next_input() {
                Input::NewOrder(order) => {
                    refused += u32::from(order.lines.last().unwrap().item > scale.items);
                    0
                }
                Input::Payment(payment) => {
                    remote += u32::from(payment.customer.district.warehouse != 2);
                    1
                }
                Input::OrderStatus(_) => 2,
                Input::Delivery { .. } => 3,
                Input::StockLevel { .. } => 4,
            }] += 1;
        }
        let percent = |part: u32, whole: u32| (part * 100 + whole / 2) / whole;
        assert_eq!(kinds.map(|n| percent(n, 100_000)), [45, 43, 4, 4, 4]);
        assert_eq!(percent(refused, kinds[0]), 1);
        assert_eq!(percent(remote, kinds[1]), 15);
    }
}
