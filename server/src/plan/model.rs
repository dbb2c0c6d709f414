//! What a plan is made of.

use std::{collections::BTreeSet, sync::Arc};

use hmhybrid_value::Type;

use crate::{
    expr::{Aggregate, Expr, SortTerm, Source, Sub, Term},
    row::Field,
    schema::{ColumnId, SequenceOid, TableDef, TypeDef},
    store::IndexSpec,
};

/// A place in [`Plan::tables`].
pub type TableRef = usize;
/// A place in [`Plan::indexes`].
pub type IndexRef = usize;

#[derive(Debug)]
pub struct Plan {
    pub tables: Vec<TableUse>,
    pub indexes: Vec<(TableRef, IndexSpec)>,
    pub params: Vec<ParamRule>,
    /// Computed once a call, before any row is read.
    pub hoisted: Vec<Hoisted>,
    pub lists: Vec<ListPlan>,
    pub action: Action,
    /// The types that it converts or computes on in ways that a session's settings could change.
    pub converts: Vec<Type>,
}

impl Plan {
    /// Whether it only reads, and locks nothing.
    pub fn is_plain_read(&self) -> bool {
        matches!(self.action, Action::Select(_, None))
    }

    pub fn is_enum(&self, ty: Type) -> bool {
        self.tables
            .iter()
            .any(|table| matches!(table.def.types.get(&ty), Some(TypeDef::Enum(_))))
    }

    /// The sequences that a call draws from, once for each value.
    pub fn draws(&self) -> impl Iterator<Item = SequenceOid> {
        let rows = if let Action::Insert(insert) = &self.action {
            &insert.rows[..]
        } else {
            &[]
        };
        rows.iter()
            .flat_map(|row| &row.drawn)
            .map(|(_, sequence, _)| *sequence)
    }
}

/// What a plan needs of a table. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    Read,
    /// Pending rows may refer to its keys, so no outside write may take one away.
    Pin,
    /// No outside write at all.
    Own,
}

#[derive(Debug)]
pub struct TableUse {
    pub def: Arc<TableDef>,
    pub claim: Claim,
    /// False if rows are only appended.
    pub reads_rows: bool,
    /// Present if the plan writes the table.
    pub rules: Option<Rules>,
}

#[derive(Debug)]
pub struct ParamRule {
    /// For a domain, its base type.
    pub ty: Type,
    /// For an enum.
    pub labels: Option<Arc<[String]>>,
    /// For an array of an enum.
    pub element_labels: Option<Arc<[String]>>,
    /// A domain's constraints, over parameter 0.
    pub admit: Option<Expr>,
}

#[derive(Debug)]
pub struct Hoisted {
    pub expr: Expr,
    /// PostgreSQL may or may not reach it, as under CASE. If it fails, only PostgreSQL can say
    /// whether the statement does.
    pub guarded: bool,
}

#[derive(Debug)]
pub enum ListPlan {
    Query(Box<Query>),
    Array {
        array: Expr,
        element: Type,
        compared_as: Type,
    },
}

#[derive(Debug)]
pub enum Action {
    Select(Box<Query>, Option<Locking>),
    Insert(Insert),
    Update { target: Target, set: Set },
    Delete(Target),
}

#[derive(Debug, Default)]
pub struct Query {
    pub join: Join,
    pub grouping: Option<Grouping>,
    pub outputs: Vec<Term>,
    pub distinct: bool,
    /// Empty if the rows come in order already.
    pub order: Vec<SortTerm>,
    pub offset: Option<Expr>,
    pub limit: Option<Expr>,
}

/// Nested loops, outermost first.
#[derive(Debug, Default)]
pub struct Join {
    /// What depends on none of the tables.
    pub precondition: Option<Expr>,
    pub steps: Vec<Step>,
}

#[derive(Debug)]
pub struct Step {
    pub source: Source,
    pub table: TableRef,
    /// The rows that any of them finds; with none, all rows.
    pub probes: Vec<Probe>,
    /// What the probes leave to check.
    pub filter: Option<Expr>,
    /// A left join: where nothing matches, a row of NULLs does.
    pub optional: bool,
    /// Checked after that.
    pub after: Option<Expr>,
}

#[derive(Debug)]
pub struct Probe {
    pub index: IndexRef,
    /// For each term of the index's key.
    pub key: Vec<KeyValues>,
    /// On the first sort term of an ordered index.
    pub range: Range,
}

#[derive(Clone, Debug)]
pub enum KeyValues {
    One(Expr),
    Several(Vec<Expr>),
    List(Sub),
}

#[derive(Clone, Debug)]
pub struct Bound {
    pub value: Expr,
    pub inclusive: bool,
}

#[derive(Clone, Debug, Default)]
pub enum Range {
    /// NULLs too.
    #[default]
    All,
    Between(Option<Bound>, Option<Bound>),
    /// What starts as this LIKE pattern does.
    Like(Expr),
}

#[derive(Debug)]
pub struct Grouping {
    pub keys: Vec<Term>,
    pub aggregates: Vec<Aggregate>,
    pub having: Option<Expr>,
    /// The join is one probe of an index that holds these aggregates ready.
    pub summarised: bool,
}

/// PostgreSQL's row locks, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockMode {
    KeyShare,
    Share,
    NoKeyUpdate,
    Update,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenLocked {
    Wait,
    Fail,
    Skip,
}

#[derive(Clone, Copy, Debug)]
pub struct Locking {
    pub mode: LockMode,
    pub when_locked: WhenLocked,
}

/// New values, in the order in which PostgreSQL computes them.
pub type Assignments = Vec<(ColumnId, Expr)>;

/// The rows that an UPDATE or DELETE writes. They are source 0 and table 0.
#[derive(Debug)]
pub struct Target {
    pub join: Join,
    pub returning: Vec<Term>,
}

#[derive(Debug)]
pub struct Set {
    pub values: Assignments,
    /// The columns that can change: those assigned, and those generated from them.
    pub changing: BTreeSet<ColumnId>,
    pub journalled: Vec<ColumnId>,
    /// It can change one of [`Rules::referenced`], in a table that has a foreign key to or from it.
    pub rekeys: bool,
}

#[derive(Debug)]
pub struct Insert {
    pub rows: Vec<NewRow>,
    pub on_conflict: Option<OnConflict>,
    pub returning: Vec<Term>,
}

#[derive(Debug, Default)]
pub struct NewRow {
    pub values: Assignments,
    /// Values from sequences, which are drawn only when the row's turn comes.
    pub drawn: Vec<(ColumnId, SequenceOid, Expr)>,
}

#[derive(Debug)]
pub struct OnConflict {
    /// Places in [`Rules::uniques`].
    pub arbiters: Vec<usize>,
    /// DO UPDATE and its WHERE. The row in the way is source 0, and `excluded` source 1.
    pub update: Option<(Set, Option<Expr>)>,
}

/// What must hold for, and follow from, the writes that a plan makes to one table.
#[derive(Debug, Default)]
pub struct Rules {
    pub generated: Assignments,
    /// All columns that are not generated.
    pub stored: Vec<ColumnId>,
    pub not_null: Vec<Field>,
    pub checks: Vec<(String, Expr)>,
    pub entries: Vec<DiskEntry>,
    pub uniques: Vec<Unique>,
    /// Changing one of these takes the strongest row lock.
    pub key_fields: Vec<Field>,
    /// The primary key and the columns that foreign keys refer to.
    pub referenced: Vec<Field>,
    pub children: Vec<Child>,
    pub parents: Vec<Parent>,
}

/// The parts of an entry in one of PostgreSQL's indexes that can fail or be too long.
#[derive(Debug)]
pub struct DiskEntry {
    pub predicate: Option<Expr>,
    pub parts: Vec<Term>,
}

#[derive(Debug)]
pub struct Unique {
    /// Its place among the table's indexes.
    pub position: usize,
    pub index: IndexRef,
    pub columns: BTreeSet<ColumnId>,
}

/// Where the values of `fields`, read from one table's row, can be looked up.
#[derive(Debug)]
pub struct Lookup {
    pub table: TableRef,
    pub index: IndexRef,
    pub fields: Vec<Field>,
}

/// A foreign key, seen from the table that has it.
#[derive(Debug)]
pub struct Parent {
    /// Its place among the table's foreign keys.
    pub position: usize,
    pub parent: Lookup,
}

/// A foreign key, seen from the table that it refers to.
#[derive(Debug)]
pub struct Child {
    pub position: usize,
    pub children: Lookup,
    /// Another row that has taken over the key.
    pub successor: Lookup,
    /// What SET NULL, SET DEFAULT or an update's CASCADE assigns. The new parent is source 1.
    pub on_delete: Option<Set>,
    pub on_update: Option<Set>,
}
