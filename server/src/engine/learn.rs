//! Counts the statements that clients send, and writes them out as a patterns file.

use std::{cmp::Reverse, fmt::Write, path::Path, sync::Arc};

use hashbrown::HashMap;
use hmhybrid_files::Pattern;
use hmhybrid_value::{Code, Error, Result};

use super::Engine;
use crate::{
    limits::{LESSON_CONSTANT_COUNT, LESSON_INTERVAL, MAX_LESSON_BYTES, MAX_LESSONS},
    postgres::{Trouble, is_transient},
    sql::{self, Kind},
    template::{Filling, Template},
};

const HEADER: &str = "-- Statements seen by `hmhybrid serve --learn`, most frequent first.\n";

/// The statements that share one template.
#[derive(Clone)]
struct Lesson {
    /// The first of them.
    sql: String,
    template: Template,
    /// For each slot, whether it has been filled in more than one way.
    varies: Vec<bool>,
    count: u64,
}

#[derive(Default)]
pub struct Lessons {
    by_key: HashMap<String, Lesson>,
    changed: bool,
    /// For each text tried as a pattern: why it would be forwarded, or why it is none.
    routes: HashMap<String, Result<Option<String>>>,
}

impl Lesson {
    /// The statement with parameters for the literals that vary, or for `all` that could.
    fn generalised(&self, all: bool) -> String {
        let (mut text, mut done, mut params) = (String::new(), 0, Vec::new());
        for (slot, &varies) in self.template.slots.iter().zip(&self.varies) {
            let own = match slot.filling {
                Filling::Param(n) => Some(n),
                Filling::Literal(..) if varies || all => None,
                _ => continue,
            };
            let number = params
                .iter()
                .position(|known| own.is_some() && *known == own)
                .unwrap_or_else(|| {
                    params.push(own);
                    params.len() - 1
                });
            let before = &self.sql[done..slot.span.start];
            let gap = if before.ends_with(char::is_alphanumeric) {
                " "
            } else {
                ""
            };
            let after = if self.sql[slot.span.end..].starts_with(char::is_alphanumeric) {
                " "
            } else {
                ""
            };
            let _ = write!(text, "{before}{gap}${}{after}", number + 1);
            done = slot.span.end;
        }
        text + &self.sql[done..]
    }

    /// The texts to try, best first.
    fn drafts(&self) -> Vec<String> {
        let has_params = self
            .template
            .slots
            .iter()
            .any(|slot| matches!(slot.filling, Filling::Param(_)));
        let too_few_to_tell = !has_params && self.count < LESSON_CONSTANT_COUNT;
        let alls = [true]
            .into_iter()
            .filter(|_| too_few_to_tell)
            .chain([false]);
        alls.map(|all| self.generalised(all)).collect()
    }

    /// Its verb and its first table, as in `select_orders`.
    fn stem(&self) -> String {
        let words: Vec<String> = sql::words(&self.sql).collect();
        let table = words
            .iter()
            .skip_while(|word| !["from", "into", "update"].contains(&word.as_str()))
            .nth(1);
        let stem = [&words[0]]
            .into_iter()
            .chain(table)
            .cloned()
            .collect::<Vec<_>>()
            .join("_");
        stem.chars()
            .filter(|c| c.is_ascii_alphanumeric() || *c == '_')
            .take(64)
            .collect()
    }
}

fn unwritable(path: &Path, cause: std::io::Error) -> Error {
    Error::new(
        Code::IO_ERROR,
        format!("could not write {}: {cause}", path.display()),
    )
    .hint("Give `learn` a file in a folder that you can write.")
}

/// Whole or not at all, so that a reader never meets half a file.
fn replace_file(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_added_extension("part");
    std::fs::write(&draft, text)
        .and_then(|()| std::fs::rename(&draft, path))
        .map_err(|cause| unwritable(path, cause))
}

fn commented(text: &str) -> String {
    text.split(['\n', '\r'])
        .map(|line| format!("-- | {line}\n"))
        .collect()
}

impl Engine {
    /// Makes sure that the file can be written, and that nothing of the user's is lost by it.
    pub fn claim_lesson_file(path: &Path) -> Result<()> {
        if path.metadata().is_ok_and(|file| file.len() > 0) {
            return Err(
                Error::new(Code::BAD_FILE, format!("{} already exists", path.display()))
                    .hint("Give `learn` a new file, or remove this one."),
            );
        }
        replace_file(path, "")
    }

    /// Notes a statement that a client has sent, if the server is learning.
    pub fn learn(&self, sql: &str) {
        if self.settings.learn.is_none()
            || sql.len() > MAX_LESSON_BYTES
            || sql::classify(sql) != Ok(Kind::Data)
        {
            return;
        }
        // Drivers read the catalog, and test connections with queries on no table.
        let words: Vec<String> = sql::words(sql).collect();
        let of_catalog = words
            .iter()
            .any(|word| word.starts_with("pg_") || word == "information_schema");
        let ([sql], false, true) = (
            &crate::template::statements(sql)[..],
            of_catalog,
            words
                .iter()
                .any(|word| ["from", "into", "update"].contains(&word.as_str())),
        ) else {
            return;
        };
        let (template, lessons) = (Template::of(sql), &mut *self.lessons.lock());
        lessons.changed = true;
        if let Some(lesson) = lessons.by_key.get_mut(&template.key) {
            lesson.count += 1;
            for ((varies, first), slot) in lesson
                .varies
                .iter_mut()
                .zip(&lesson.template.slots)
                .zip(&template.slots)
            {
                *varies |= first.filling != slot.filling;
            }
        } else if lessons.by_key.len() < MAX_LESSONS {
            let varies = vec![false; template.slots.len()];
            lessons.by_key.insert(
                template.key.clone(),
                Lesson {
                    sql: (*sql).into(),
                    template,
                    varies,
                    count: 1,
                },
            );
        }
    }

    pub async fn write_lessons_forever(self: &Arc<Self>) {
        let mut trouble = Trouble::new("write the learnt patterns");
        while self.settings.learn.is_some() {
            tokio::time::sleep(LESSON_INTERVAL).await;
            if std::mem::take(&mut self.lessons.lock().changed) {
                match self.write_file().await {
                    Ok(()) => trouble.clear(),
                    Err(error) => {
                        trouble.note(&error);
                        self.lessons.lock().changed = true;
                    }
                }
            }
        }
    }

    /// For the last time, by the schema as it is now.
    pub async fn write_lessons(self: &Arc<Self>) -> Result<()> {
        self.lessons.lock().routes.clear();
        self.write_file().await
    }

    async fn route_of(self: &Arc<Self>, sql: &str) -> Result<Option<String>> {
        if let Some(known) = self.lessons.lock().routes.get(sql) {
            return known.clone();
        }
        let pattern = Pattern {
            name: "learnt".into(),
            sql: sql.into(),
            origin: String::new(),
        };
        let route = self
            .register(&[pattern], false, true)
            .await
            .map(|mut all| all.swap_remove(0).forwarded_because);
        let routes = &mut self.lessons.lock().routes;
        if routes.len() < 4 * MAX_LESSONS && !route.as_ref().is_err_and(is_transient) {
            routes.insert(sql.into(), route.clone());
        }
        route
    }

    async fn write_file(self: &Arc<Self>) -> Result<()> {
        let Some(path) = &self.settings.learn else {
            return Ok(());
        };
        let mut lessons: Vec<Lesson> = self.lessons.lock().by_key.values().cloned().collect();
        lessons.sort_by(|a, b| (Reverse(a.count), &a.sql).cmp(&(Reverse(b.count), &b.sql)));
        let (mut text, mut stems) = (HEADER.to_owned(), HashMap::<String, usize>::new());
        for lesson in lessons {
            let mut entry = String::new();
            for sql in lesson.drafts() {
                let route = match self.route_of(&sql).await {
                    Ok(None) => "memory".to_owned(),
                    Ok(Some(reason)) => {
                        format!("forwarded: {}", reason.replace(char::is_control, " "))
                    }
                    Err(error) if is_transient(&error) => return Err(error),
                    Err(error) => {
                        entry = commented(&format!(
                            "Left out (count: {}): {}\n{sql}",
                            lesson.count, error.message
                        ));
                        continue;
                    }
                };
                let stem = lesson.stem();
                let number = *stems
                    .entry(stem.clone())
                    .and_modify(|n| *n += 1)
                    .or_insert(1);
                entry = format!(
                    "-- name: {stem}_{number}\n-- count: {}; route: {route}\n{sql};\n",
                    lesson.count
                );
                break;
            }
            let _ = write!(text, "\n{entry}");
        }
        replace_file(path, &text)
    }
}
