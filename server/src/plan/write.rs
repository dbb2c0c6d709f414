//! INSERT, UPDATE and DELETE, with the defaults and checks of their table.

use hmhybrid_value::Type;
use sqlparser::ast;

use super::{
    Action, Assignments, Halt, Plan, Planner, Rules, bind::Binder, hoist::Hoister, reject, scan,
    select::bare, typing::Typed,
};
use crate::{
    expr::Expr,
    schema::{ColumnId, TableDef},
    sql::{Planned, Unsupported, names_of, parse_expr, unsupported},
};

impl Planner<'_> {
    pub(super) fn insert(&self, insert: &ast::Insert) -> Result<Plan, Halt> {
        reject(&[
            (insert.on.is_some(), "ON CONFLICT"),
            (insert.overriding.is_some(), "OVERRIDING"),
        ])?;
        let ast::TableObject::TableName(name) = &insert.table else {
            return Ok(unsupported("this INSERT target")?);
        };
        let binder = self.table(name, insert.table_alias.as_ref().map(|a| &a.alias))?;
        let rules = rules(&binder)?;
        let all = 0..binder.table.columns.len();
        let targets: Vec<ColumnId> = match &insert.columns[..] {
            [] => all.clone().collect(),
            names => names
                .iter()
                .map(|name| target(binder.table, name))
                .collect::<Planned<_>>()?,
        };
        let lists: Vec<&[ast::Expr]> = match insert.source.as_deref().map(bare).transpose()? {
            None => vec![&[]],
            Some(ast::SetExpr::Values(values)) => {
                values.rows.iter().map(|row| &row.content[..]).collect()
            }
            Some(_) => return Ok(unsupported("INSERT from a query")?),
        };
        let mut rows = Vec::new();
        for list in &lists {
            let mut row = Assignments::new();
            for (&column, value) in targets.iter().zip(*list) {
                row.push((column, assigned(&binder, column, value)?));
            }
            for column in all
                .clone()
                .filter(|c| !targets[..list.len().min(targets.len())].contains(c))
            {
                row.push((column, default(&binder, column)?));
            }
            if lists.len() == 1 {
                row.sort_by_key(|(column, _)| *column);
            }
            rows.push(row);
        }
        let mut hoister = Hoister::default();
        let outputs = self.returning(&binder, &insert.returning, &mut hoister)?;
        Ok(finish(
            &binder,
            hoister,
            Action::Insert { rows, rules },
            outputs,
        ))
    }

    pub(super) fn update(&self, update: &ast::Update) -> Result<Plan, Halt> {
        reject(&[(update.from.is_some(), "UPDATE with FROM")])?;
        let binder = self.from(std::slice::from_ref(&update.table))?;
        let rules = rules(&binder)?;
        let mut set = Assignments::new();
        for assignment in &update.assignments {
            let ast::AssignmentTarget::ColumnName(name) = &assignment.target else {
                return Ok(unsupported("SET of a column list")?);
            };
            let column = target(binder.table, name)?;
            set.push((column, assigned(&binder, column, &assignment.value)?));
        }
        set.sort_by_key(|(column, _)| *column);
        let mut hoister = Hoister::default();
        let set: Assignments = set
            .into_iter()
            .map(|(c, expr)| (c, hoister.hoist(expr)))
            .collect();
        let outputs = self.returning(&binder, &update.returning, &mut hoister)?;
        let scan = scan::derive(&binder, update.selection.as_ref(), &mut hoister)?;

        // PostgreSQL checks uniqueness row by row, so `SET n = n + 1` depends on its row order.
        let mut unique_columns = binder.table.unique_keys.iter().flat_map(|key| &key.columns);
        let sets_unique = unique_columns.any(|unique| set.iter().any(|(c, _)| c == unique));
        let one_row = scan.index.as_ref().is_some_and(|index| index.unique);
        reject(&[(
            sets_unique && !one_row,
            "an UPDATE of a unique column in several rows",
        )])?;
        Ok(finish(
            &binder,
            hoister,
            Action::Update { scan, set, rules },
            outputs,
        ))
    }

    pub(super) fn delete(&self, delete: &ast::Delete) -> Result<Plan, Halt> {
        reject(&[(delete.using.is_some(), "DELETE with USING")])?;
        let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) =
            &delete.from;
        let binder = self.from(from)?;
        ownable(binder.table)?;
        let mut hoister = Hoister::default();
        let outputs = self.returning(&binder, &delete.returning, &mut hoister)?;
        let scan = scan::derive(&binder, delete.selection.as_ref(), &mut hoister)?;
        Ok(finish(&binder, hoister, Action::Delete(scan), outputs))
    }

    fn returning(
        &self,
        binder: &Binder<'_>,
        items: &Option<Vec<ast::SelectItem>>,
        hoister: &mut Hoister,
    ) -> Planned<Vec<Expr>> {
        self.outputs(binder, items.as_deref().unwrap_or_default(), hoister)
    }
}

fn finish(binder: &Binder<'_>, hoister: Hoister, action: Action, outputs: Vec<Expr>) -> Plan {
    Plan {
        table: binder.table.clone(),
        hoisted: hoister.finish(),
        action,
        outputs,
    }
}

fn ownable(table: &TableDef) -> Planned<()> {
    match &table.unownable {
        Some(reason) => Err(Unsupported(format!("table \"{}\" {reason}", table.name))),
        None => Ok(()),
    }
}

fn target(table: &TableDef, name: &ast::ObjectName) -> Planned<ColumnId> {
    let column = match &names_of(name)[..] {
        [name] => table.column(name),
        _ => None,
    };
    column.map_or_else(|| unsupported(format!("assigning to {name}")), Ok)
}

fn assigned(binder: &Binder<'_>, column: ColumnId, value: &ast::Expr) -> Planned<Expr> {
    if let ast::Expr::Identifier(word) = value
        && word.quote_style.is_none()
        && word.value.eq_ignore_ascii_case("default")
    {
        return default(binder, column);
    }
    let def = &binder.table.columns[column];
    binder.bind(value)?.convert(def.ty, def.typmod, false)
}

fn default(binder: &Binder<'_>, column: ColumnId) -> Planned<Expr> {
    let def = &binder.table.columns[column];
    let compile = |sql: &str| {
        let parsed = parse_expr(sql)?;
        let typed = if let (ast::Expr::Cast { expr, .. }, Type::Opaque(_)) = (&parsed, def.ty)
            && def.default_is_own_type
            && let Typed::Literal(Some(text)) = binder.bind(expr)?
        {
            Typed::opaque(text, def.ty)
        } else {
            binder.bind(&parsed)?
        };
        typed.convert(def.ty, def.typmod, false)
    };
    compile(def.default.as_deref().unwrap_or("NULL"))
        .map_err(|Unsupported(why)| Unsupported(format!("default of \"{}\": {why}", def.name)))
}

fn rules(binder: &Binder<'_>) -> Planned<Rules> {
    let table = binder.table;
    ownable(table)?;
    // Whatever PostgreSQL evaluates when the row is flushed must come out as it does now.
    let compile = |kind: &str, name: &str, sql: &str, may_fail: bool| {
        let expr = parse_expr(sql).and_then(|parsed| binder.condition(&parsed));
        expr.and_then(|expr| {
            reject(&[(
                expr.varies_by_call() || expr.can_fail() && !may_fail,
                "this condition",
            )])?;
            Ok(expr)
        })
        .map_err(|Unsupported(why)| Unsupported(format!("{kind} \"{name}\": {why}")))
    };
    let mut checks = Vec::new();
    for check in &table.checks {
        checks.push((
            check.name.clone(),
            compile("check", &check.name, &check.sql, true)?,
        ));
    }
    let mut indexed = Vec::new();
    for index in &table.disk_indexes {
        if let Some(predicate) = &index.predicate {
            compile("index", &index.name, predicate, false)?;
        }
        let fields = index.columns.iter().map(|&column| table.field(column));
        indexed.push(fields.filter(|field| !field.is_fixed()).collect::<Vec<_>>());
    }
    indexed.retain(|fields| !fields.is_empty());
    let fields = table.layout.fields().iter().copied();
    let not_null = fields
        .filter(|field| table.columns[field.column()].not_null)
        .collect();
    Ok(Rules {
        not_null,
        checks,
        indexed,
    })
}
