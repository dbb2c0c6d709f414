//! The statements for one schema, and transactions of calls to them.

use super::{
    clause::Clause,
    dice::Dice,
    read::Read,
    schema::{Role, Schema, Table},
    values::Pool,
    write::Write,
};

const READS: usize = 70;
const EXOTIC_READS: usize = 4;
const SEED_ROWS_PER_TABLE: usize = 40;
/// Up to this rate a sequence leaves no gaps. Allowing it once for each start of the server keeps
/// under it at any speed.
const SEQUENCE_VALUES_PER_SECOND: usize = 63;

pub struct Statement {
    /// `None` if it is not to be registered.
    pub name: Option<String>,
    pub sql: String,
    pub ordered: bool,
    params: Vec<Pool>,
    weight: usize,
    /// A table, and how many values each of its sequences may be asked for.
    draws: (usize, usize),
}

/// A statement with its parameters.
pub struct Invocation<'a> {
    pub statement: &'a Statement,
    pub params: Vec<Option<String>>,
}

pub struct Workload {
    pub statements: Vec<Statement>,
    /// For each table, an INSERT that fills it before the server knows of it.
    seeders: Vec<Statement>,
    /// Each statement's place, as many times as its weight.
    lots: Vec<usize>,
}

/// What each table's sequences have given since the server started.
#[derive(Default)]
pub struct Drawn([usize; 8]);

impl Statement {
    /// How many values it takes from each sequence of the table, unless it fails.
    pub fn draws(&self, table: usize) -> usize {
        if self.draws.0 == table {
            self.draws.1
        } else {
            0
        }
    }

    fn reading(clause: Clause, read: Read, weight: usize) -> Statement {
        Statement {
            name: None,
            sql: read.sql,
            ordered: read.ordered,
            params: clause.params(),
            weight,
            draws: (0, 0),
        }
    }

    fn writing(clause: Clause, write: Write, table: &Table, weight: usize) -> Statement {
        Statement {
            name: None,
            sql: write.sql,
            ordered: false,
            params: clause.params(),
            weight,
            draws: (table.number, write.draws),
        }
    }

    fn invoke(&self, dice: &Dice, wild: bool) -> Invocation<'_> {
        Invocation {
            statement: self,
            params: self.params.iter().map(|p| p.draw(dice, wild)).collect(),
        }
    }
}

impl Workload {
    pub fn draw<'s>(dice: &'s Dice, schema: &'s Schema) -> Workload {
        type Draw<'a> = fn(&Clause<'a>, &'a Table) -> Write;
        let clause = || Clause::new(dice, &schema.tables);
        let read = |draw: fn(&Clause) -> Read, weight| {
            let clause = clause();
            let read = draw(&clause);
            Statement::reading(clause, read, weight)
        };
        let write = |draw: Draw<'s>, table, weight| {
            let clause = clause();
            let write = draw(&clause, table);
            Statement::writing(clause, write, table, weight)
        };

        let mut statements = dice.repeat(READS..=READS, || read(|c| c.read(), 20));
        let mut unregistered =
            dice.repeat(EXOTIC_READS..=EXOTIC_READS, || read(|c| c.exotic_read(), 2));
        let mut seeders = Vec::new();
        for table in &schema.tables {
            // How to draw one, how many, and the weight of each.
            let kinds: [(Draw<'s>, usize, usize); 5] = [
                (Clause::plain_insert, 1, 40),
                (Clause::insert, 5, 25),
                (Clause::update_one, 5, 20),
                (Clause::update_many, 3, 6),
                (Clause::delete, 3, 10),
            ];
            let kinds = &kinds[..if table.role == Role::Log { 2 } else { 5 }];
            for &(draw, count, weight) in kinds {
                unregistered.push(write(draw, table, 1));
                match table.role {
                    Role::Followed => unregistered.push(write(draw, table, 2)),
                    Role::Log => statements.push(write(draw, table, weight)),
                    Role::Owned => {
                        statements.extend((0..count).map(|_| write(draw, table, weight)))
                    }
                }
            }
            seeders.push(write(Clause::plain_insert, table, 0));
        }
        for (at, statement) in statements.iter_mut().enumerate() {
            statement.name = Some(format!("s{at}"));
        }
        statements.extend(unregistered);
        let lots = statements.iter().enumerate();
        Workload {
            lots: lots.flat_map(|(at, s)| vec![at; s.weight]).collect(),
            statements,
            seeders,
        }
    }

    /// Parents come first. Many of these fail.
    pub fn seed_rows(&self, dice: &Dice) -> Vec<Vec<Invocation<'_>>> {
        let seeders = self.seeders.iter().flat_map(|s| [s; SEED_ROWS_PER_TABLE]);
        seeders.map(|s| vec![s.invoke(dice, false)]).collect()
    }

    /// Without unregistered statements, less is flushed and more is pending at a kill.
    pub fn transaction(
        &self,
        dice: &Dice,
        drawn: &mut Drawn,
        registered_only: bool,
    ) -> Vec<Invocation<'_>> {
        let (most, wild_percent) = if dice.percent(88) { (1, 35) } else { (5, 10) };
        dice.repeat(most.min(2)..=most, || {
            loop {
                let statement = &self.statements[self.lots[dice.below(self.lots.len())]];
                let (table, draws) = statement.draws;
                let allowed = statement.name.is_some() || !registered_only;
                if allowed && drawn.0[table] + draws <= SEQUENCE_VALUES_PER_SECOND {
                    drawn.0[table] += draws;
                    return statement.invoke(dice, dice.percent(wild_percent));
                }
            }
        })
    }
}
