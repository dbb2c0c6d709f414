//! INSERT, with its defaults, sequences and ON CONFLICT.

use sqlparser::ast;

use super::{
    Action, Claim, Insert, NewRow, OnConflict, Planned, Planner, Set,
    foreign::Writes,
    hoist::{fold, may_be_left},
    reject,
    scope::Scope,
    typing::Collated,
    write::{TARGET, reject_lists, target_column},
};
use crate::{
    expr::Expr,
    schema::{ColumnId, IndexPart},
    sql::{name_of, names_of, parse_expr, relation_name, unsupported},
};

impl Planner<'_> {
    pub(super) fn insert(&mut self, insert: &ast::Insert) -> Planned<Action> {
        reject(&[(
            insert.overriding == Some(ast::InsertOverriding::User),
            "OVERRIDING USER VALUE",
        )])?;
        let ast::TableObject::TableName(name) = &insert.table else {
            return unsupported("this INSERT target");
        };
        self.table(relation_name(name), Claim::Own, false)?;
        let conflict = match &insert.on {
            None => None,
            Some(ast::OnInsert::OnConflict(clause)) => Some(clause),
            Some(_) => return unsupported("this ON clause"),
        };

        // The table is source 0 and `excluded` source 1, but VALUES sees neither.
        self.scopes.push(Scope::default());
        self.mention(
            TARGET,
            insert
                .table_alias
                .as_ref()
                .map(|alias| name_of(&alias.alias)),
        )?;
        self.mention(TARGET, Some("excluded".into()))?;
        let items = std::mem::take(&mut self.scope().items);
        let rows = self.new_rows(insert)?;
        let of_values = self.hoisted.len();
        self.scope().items = items;
        self.scope().columns = self.columns_of(TARGET, 0);
        let update = conflict
            .map(|clause| self.conflict_update(&clause.action))
            .transpose()?
            .flatten();
        let returning = self.returning(&insert.returning)?;

        // These are computed before the values, any of which might fail first in PostgreSQL.
        for part in &mut self.hoisted[of_values..] {
            part.guarded = true;
        }

        let updated = update.as_ref().map(|(set, _)| set.changing.clone());
        let def = self.def(TARGET);
        // The flusher could not replay its inserts and updates as one statement.
        let refers_to_itself = def.foreign_keys.iter().any(|key| key.child == key.parent);
        reject(&[(
            refers_to_itself && update.is_some() && rows.len() > 1,
            "an upsert of several rows that may refer to each other",
        )])?;
        self.plan_writes(Writes {
            inserts: true,
            updated,
            deletes: false,
        })?;
        let arbiters = conflict
            .map(|clause| self.arbiters(clause.conflict_target.as_ref()))
            .transpose()?;
        let on_conflict = arbiters.map(|arbiters| OnConflict { arbiters, update });
        Ok(Action::Insert(Insert {
            rows,
            on_conflict,
            returning,
        }))
    }

    fn new_rows(&mut self, insert: &ast::Insert) -> Planned<Vec<NewRow>> {
        let def = self.def(TARGET);
        let all = 0..def.columns.len();
        let targets: Vec<ColumnId> = match &insert.columns[..] {
            [] => all.clone().collect(),
            names => names
                .iter()
                .map(|name| target_column(&def, name))
                .collect::<Planned<_>>()?,
        };
        let lists: Vec<&[ast::Expr]> = match insert.source.as_deref() {
            None => vec![&[]],
            Some(ast::Query {
                body,
                with: None,
                order_by: None,
                limit_clause: None,
                fetch: None,
                ..
            }) => match &**body {
                ast::SetExpr::Values(values) => {
                    values.rows.iter().map(|row| &row.content[..]).collect()
                }
                _ => return unsupported("INSERT from a query"),
            },
            Some(_) => return unsupported("INSERT from a query"),
        };
        self.may_draw = true;
        let mut rows = Vec::new();
        for list in &lists {
            let mut values = Vec::new();
            for (&column, value) in targets.iter().zip(*list) {
                values.push((column, self.assigned(column, value)?));
            }
            for column in all
                .clone()
                .filter(|column| !targets.iter().take(list.len()).any(|t| t == column))
            {
                values.push((column, self.default(TARGET, column)?));
            }
            if lists.len() == 1 {
                values.sort_by_key(|(column, _)| *column);
            }
            let mut row = NewRow::default();
            for (column, expr) in values {
                let mut sequences = Vec::new();
                expr.walk(|part| {
                    sequences.extend(if let Expr::NextValue(sequence) = part {
                        Some(*sequence)
                    } else {
                        None
                    })
                });
                match sequences[..] {
                    [] if !expr.needs_no_rows() => {
                        row.values.push((column, self.hoist_under(expr, true)))
                    }
                    [] => match fold(expr) {
                        // PostgreSQL would come to its failure after other values, and other rows.
                        late if late.can_fail()
                            && (self.has_stable_part.get() || late.any(&mut may_be_left)) =>
                        {
                            row.values.push((column, self.hoist_whole(late)))
                        }
                        folded => row.values.push((column, folded)),
                    },
                    [sequence] if !expr.has_op(|op| op.is_lazy() || op.sub().is_some()) => {
                        row.drawn.push((column, sequence, expr))
                    }
                    _ => return unsupported("this use of nextval"),
                }
            }
            row.drawn.sort_by_key(|(column, ..)| *column);
            rows.push(row);
        }
        self.may_draw = false;
        Ok(rows)
    }

    fn conflict_update(
        &mut self,
        action: &ast::OnConflictAction,
    ) -> Planned<Option<(Set, Option<Expr>)>> {
        let ast::OnConflictAction::DoUpdate(update) = action else {
            return Ok(None);
        };
        let set = self.set_clause(&update.assignments)?;
        let condition = update
            .selection
            .as_ref()
            .map(|clause| self.condition(clause))
            .transpose()?;
        let condition = condition.map(|condition| self.hoist(condition));
        reject_lists(
            set.values.iter().map(|(_, expr)| expr).chain(&condition),
            "ON CONFLICT",
        )?;
        Ok(Some((set, condition)))
    }

    /// The unique indexes whose conflicts the clause handles.
    fn arbiters(&mut self, target: Option<&ast::ConflictTarget>) -> Planned<Vec<usize>> {
        let def = self.def(TARGET);
        let implied = match target {
            Some(ast::ConflictTarget::Columns {
                predicate: Some(predicate),
                ..
            }) => fold(self.condition(predicate)?).conjuncts(),
            _ => Vec::new(),
        };
        let mut items = Vec::new();
        if let Some(ast::ConflictTarget::Columns { columns, .. }) = target {
            for quoted in columns {
                let item = parse_expr(&quoted.value)?;
                let bound = self.bind(&item)?;
                // It would narrow the choice of index.
                reject(&[(
                    matches!(bound.collated, Collated::Explicitly(_)),
                    "COLLATE in ON CONFLICT",
                )])?;
                items.push((
                    matches!(item, ast::Expr::Identifier(_)),
                    fold(self.term(bound)?.expr),
                ));
            }
        }
        // Whether each is a plain column, and what it computes.
        let named: Vec<_> = items.iter().map(|(plain, expr)| (*plain, expr)).collect();
        let uniques = &self.tables[TARGET]
            .rules
            .as_ref()
            .expect("the writes are planned")
            .uniques;
        let mut arbiters = Vec::new();
        for (at, unique) in uniques.iter().enumerate() {
            let spec = &self.indexes[unique.index].1;
            let chosen = match target {
                None => true,
                Some(ast::ConflictTarget::OnConstraint(name)) => {
                    names_of(name) == [def.indexes[unique.position].name.as_str()]
                }
                Some(ast::ConflictTarget::Columns { .. }) => {
                    let parts = spec.key.iter().zip(&def.indexes[unique.position].parts);
                    let parts: Vec<_> = parts
                        .map(|(term, part)| (matches!(part, IndexPart::Column(_)), &term.expr))
                        .collect();
                    let same_key = parts.iter().all(|part| named.contains(part))
                        && named.iter().all(|item| parts.contains(item));
                    let predicate = spec
                        .condition
                        .clone()
                        .map(Expr::conjuncts)
                        .unwrap_or_default();
                    let covered = predicate.iter().all(|part| implied.contains(part));
                    // PostgreSQL can prove more than that two conditions are written alike.
                    reject(&[(
                        same_key && !covered && !implied.is_empty(),
                        "this WHERE of ON CONFLICT",
                    )])?;
                    same_key && covered
                }
            };
            arbiters.extend(chosen.then_some(at));
        }
        reject(&[(
            arbiters.is_empty() && target.is_some(),
            "ON CONFLICT without a matching unique index",
        )])?;
        Ok(arbiters)
    }
}
