//! SELECT.
//!
//! An order is total or absent. Only canonical values are grouped, made distinct or given to min
//! and max, since either of two equal values could stand for both. Floats and intervals are
//! summed only where that is exact: rounding and overflow depend on the order of the rows.

use super::{
    clause::Clause,
    expr::Term,
    filter::has_extremes,
    operations::Fails,
    schema::{Column, Table},
    types::Ty,
    values::Pool,
};

pub struct Read {
    pub sql: String,
    pub ordered: bool,
}

/// A FROM clause.
struct Source<'a> {
    clause: Clause<'a>,
    sql: String,
    /// Columns that tell its rows apart, unless a table has no key.
    identity: Option<Vec<String>>,
    /// Whether `*` gives nothing but what can be compared.
    star: bool,
}

fn list(terms: &[Term]) -> String {
    Vec::from_iter(terms.iter().map(|term| term.sql.as_str())).join(", ")
}

/// As a select list. A cast takes its column's name, which ORDER BY would then take to mean it.
fn outputs(terms: &[Term]) -> String {
    let output = |Term { sql, .. }: &Term| match sql.contains(['(', ':']) || sql.starts_with("CASE")
    {
        true => format!("{sql} AS x"),
        false => sql.clone(),
    };
    Vec::from_iter(terms.iter().map(output)).join(", ")
}

fn unordered(sql: String) -> Read {
    Read {
        sql,
        ordered: false,
    }
}

impl<'a> Clause<'a> {
    pub fn read(&self) -> Read {
        let dice = self.dice;
        let table = self.table().expect("there are tables");
        match dice.below(100) {
            0..18 if !table.key.is_empty() => self.one_row(table),
            18..26 => {
                let clause = self.without_subqueries();
                unordered(format!(
                    "SELECT {}",
                    clause.fallible(self.some_type(), dice.below(3))
                ))
            }
            26..28 => unordered(format!("SELECT {}", self.subquery_test())),
            28..35 => self.source(table).distinct(),
            35..42 => self.aggregate_by_key(table),
            42..60 => self.source(table).grouped(),
            _ => self.source(table).rows(),
        }
    }

    /// SQL that is not meant to run in memory, but must see what memory holds.
    pub fn exotic_read(&self) -> Read {
        let table = self.table().expect("there are tables");
        let (clause, from) = self.on(table);
        let inner = format!(
            "SELECT {} AS x FROM {from}{}",
            clause.term().sql,
            clause.filter()
        );
        unordered(match self.dice.below(4) {
            0 => format!("WITH w AS ({inner}) SELECT x FROM w"),
            1 => format!("{inner} UNION ALL {inner}"),
            2 => format!("SELECT x, count(*) OVER () FROM ({inner}) d"),
            _ => inner,
        })
    }

    /// What to return of one row: total terms, and one expression that may fail.
    pub fn row_outputs(&self, table: &Table) -> String {
        if table.unseen.is_empty() && self.dice.percent(30) {
            return "*".into();
        }
        let mut outputs = self.dice.repeat(1..=3, || self.term().sql);
        if self.dice.percent(70) {
            outputs.push(self.fallible(self.some_type(), self.dice.below(3)));
        }
        outputs.join(", ")
    }

    fn one_row(&self, table: &'a Table) -> Read {
        let (clause, from) = self.on(table);
        let (outputs, filter) = (clause.row_outputs(table), clause.by_key(table));
        let lock = self.dice.maybe(5, " FOR UPDATE");
        unordered(format!("SELECT {outputs} FROM {from}{filter}{lock}"))
    }

    /// The shape that is kept up to date as rows change.
    fn aggregate_by_key(&self, table: &'a Table) -> Read {
        let (clause, from) = self.on(table);
        let outputs = list(&self.dice.repeat(1..=4, || clause.aggregate()));
        let equal = || {
            let (name, column) = clause.column(|column| !column.ty().is_carried())?;
            Some(format!("{name} = {}", clause.untyped(column.pool())))
        };
        let tests = Vec::from_iter(self.dice.repeat(0..=2, equal).into_iter().flatten());
        let keyword = if tests.is_empty() { "" } else { " WHERE " };
        unordered(format!(
            "SELECT {outputs} FROM {from}{keyword}{}",
            tests.join(" AND ")
        ))
    }

    fn aggregate(&self) -> Term {
        let (dice, clause) = (self.dice, self.without_subqueries());
        let exact = |term: &Term| term.ty.is_integer() || term.ty == Ty::Numeric;
        let drawn = match dice.below(100) {
            0..30 => clause.term_that(exact).map(|Term { sql, ty, canonical }| {
                let distinct = dice.maybe(if canonical { 8 } else { 0 }, "DISTINCT ");
                let function = dice.word("sum|sum|avg");
                let narrow = function == "sum" && matches!(ty, Ty::Int2 | Ty::Int4);
                let ty = if narrow { Ty::Int8 } else { Ty::Numeric };
                (format!("{function}({distinct}{sql})"), ty, narrow)
            }),
            30..60 => {
                let term = clause.term_that(|t| t.canonical && has_extremes(t.ty));
                term.map(|t| (format!("{}({})", dice.word("min|max"), t.sql), t.ty, true))
            }
            60..75 => {
                let (term, distinct) = (
                    clause.term_that(|t| !t.ty.is_carried()),
                    dice.maybe(40, "DISTINCT "),
                );
                term.map(|t| (format!("count({distinct}{})", t.sql), Ty::Int8, true))
            }
            75..78 => {
                let function = dice.word("bool_and|bool_or");
                Some((
                    format!("{function}({})", clause.column_test()),
                    Ty::Bool,
                    true,
                ))
            }
            78..83 => clause.column(|c| c.ty().is_integer()).map(|(name, _)| {
                let (ty, exact) = dice.pick([
                    (Ty::Float4, "::float4"),
                    (Ty::Float8, " / 4::float8"),
                    (Ty::Interval, " * interval '1 month 1 day 1 second'"),
                ]);
                let function = if ty == Ty::Float4 {
                    "sum"
                } else {
                    dice.word("sum|avg")
                };
                (format!("{function}(({name} % 100){exact})"), ty, false)
            }),
            _ => None,
        };
        let (sql, ty, canonical) = drawn.unwrap_or(("count(*)".into(), Ty::Int8, true));
        let sql = match dice.below(100) {
            0..6 => format!("{sql} FILTER (WHERE {})", clause.column_test()),
            6..14 if ty.is_canonical() => format!("coalesce({sql}, {})", self.typed(Pool::of(ty))),
            6..20 if ty == Ty::Numeric && !canonical => format!("round({sql}, 2)"),
            _ => sql,
        };
        Term { sql, ty, canonical }
    }

    fn source(&self, first: &'a Table) -> Source<'a> {
        let dice = self.dice;
        let joins = dice.pick([0, 0, 0, 0, 1, 1, 2]);
        let (clause, sql) = match joins {
            0 => self.on(first),
            _ => (self.only(first, "a"), format!("{} a", first.name)),
        };
        let mut source = Source {
            clause,
            sql,
            identity: Some(Vec::new()),
            star: true,
        };
        source.note(first);
        for alias in ["b", "c"].into_iter().take(joins) {
            let linked = self.retry(|| {
                let table = self.table()?;
                Some((table, source.clause.link(table, alias)?))
            });
            let Some((table, link)) = linked else { break };
            source.clause = source.clause.with(table, alias);
            let shared = |c: &&Column| {
                !c.ty().is_carried() && first.columns.iter().any(|other| other.name == c.name)
            };
            let condition = match (dice.below(100), table.columns.iter().find(shared)) {
                (0..30, Some(column)) if alias == "b" => format!("USING ({})", column.name),
                (70..100, _) => format!("ON {link} AND {}", source.clause.predicate(dice.below(2))),
                _ => format!("ON {link}"),
            };
            let kind = dice.word("JOIN|INNER JOIN|LEFT JOIN|LEFT OUTER JOIN");
            source.sql += &format!(" {kind} {} {alias} {condition}", table.name);
            source.note(table);
        }
        source
    }

    /// ORDER BY, perhaps with LIMIT and OFFSET. `keys` must tell all rows apart.
    fn order(&self, keys: Vec<String>) -> String {
        let dice = self.dice;
        let all = dice.word("|| DESC|?");
        let direction = || match all {
            "?" => dice.word("| ASC| DESC| DESC| NULLS FIRST| DESC NULLS LAST"),
            _ => all,
        };
        let keys = Vec::from_iter(keys.into_iter().map(|key| key + direction()));
        let count = || self.untyped(Pool::of(Ty::Count));
        let limit = match dice.below(100) {
            0..45 => format!(" LIMIT {}", count()),
            45..65 => format!(" LIMIT {} OFFSET {}", count(), count()),
            65..69 => format!(" OFFSET {}", count()),
            69..71 => " FETCH FIRST 2 ROWS ONLY".into(),
            _ => String::new(),
        };
        format!(" ORDER BY {}{limit}", keys.join(", "))
    }
}

impl Source<'_> {
    /// Takes account of the table that came into scope last.
    fn note(&mut self, table: &Table) {
        let own = &self.clause.scope[self.clause.scope.len() - table.columns.len()..];
        let key = table.key.iter().map(|&at| self.clause.spell(&own[at]));
        self.identity.take_if(|_| table.key.is_empty());
        self.identity
            .iter_mut()
            .for_each(|all| all.extend(key.clone()));
        self.star &= table.unseen.is_empty();
    }

    fn rows(self) -> Read {
        let (clause, dice) = (&self.clause, self.clause.dice);
        let mut outputs = match self.star && dice.percent(15) {
            true => "*".into(),
            false => outputs(&dice.repeat(1..=4, || clause.term())),
        };
        let body = format!("FROM {}{}", self.sql, clause.filter());
        if self.star && !clause.bare && dice.percent(5) {
            outputs += &format!(", {}.*", clause.scope[0].qualifier);
        }
        let Some(identity) = self.identity.filter(|_| dice.percent(65)) else {
            // With no LIMIT every matching row is computed, and all fail alike.
            if dice.percent(25) {
                outputs += &format!(", {}", clause.failing(clause.some_type(), Fails::OneWay));
            }
            return unordered(format!("SELECT {outputs} {body}"));
        };
        let sortable = || clause.term_that(|term| !term.ty.is_carried());
        let leading = dice.repeat(0..=2, sortable).into_iter().flatten();
        let mut keys = Vec::from_iter(leading.map(|term| term.sql).chain(identity));
        if dice.percent(15) {
            outputs += &format!(", {} AS first_key", keys[0]);
            keys[0] = "first_key".into();
        }
        Read {
            sql: format!("SELECT {outputs} {body}{}", clause.order(keys)),
            ordered: true,
        }
    }

    fn distinct(self) -> Read {
        let (clause, dice) = (&self.clause, self.clause.dice);
        let terms = dice.repeat(1..=2, || clause.term_that(|term| term.canonical));
        let terms = Vec::from_iter(terms.into_iter().flatten());
        if terms.is_empty() {
            return self.rows();
        }
        let mut sql = format!(
            "SELECT DISTINCT {} FROM {}{}",
            list(&terms),
            self.sql,
            clause.filter()
        );
        let ordered = dice.percent(60);
        if ordered {
            sql += &clause.order(dice.several(2, (1..=terms.len()).map(|at| at.to_string())));
        }
        Read { sql, ordered }
    }

    fn grouped(self) -> Read {
        let (clause, dice) = (&self.clause, self.clause.dice);
        let plain = clause.without_subqueries();
        let groups = dice.repeat(0..=2, || plain.term_that(|term| term.canonical));
        let groups = Vec::from_iter(groups.into_iter().flatten());
        let aggregates = dice.repeat(1..=3, || clause.aggregate());
        let outputs = [groups.as_slice(), &aggregates].concat();
        let positions = || (1..=groups.len()).map(|at| at.to_string());
        let mut sql = format!(
            "SELECT {} FROM {}{}",
            list(&outputs),
            self.sql,
            clause.filter()
        );
        if !groups.is_empty() {
            sql += " GROUP BY ";
            sql += &match dice.percent(25) {
                true => Vec::from_iter(positions()).join(", "),
                false => list(&groups),
            };
        }
        if dice.percent(30) {
            let tested = dice.any(groups.iter().filter(|_| dice.percent(20)).cloned());
            let Term { sql: left, ty, .. } = tested.unwrap_or_else(|| clause.aggregate());
            let right = clause.untyped(Pool::of(ty));
            sql += &format!(" HAVING {left} {} {right}", dice.word(">|>=|<|<>"));
        }
        let ordered = !groups.is_empty() && dice.percent(60);
        if ordered {
            let leading = dice.percent(40).then(|| clause.aggregate().sql);
            sql += &clause.order(leading.into_iter().chain(positions()).collect());
        }
        Read { sql, ordered }
    }
}
