//! Plays a script on PostgreSQL, noting which lines wait and until when, and then holds the
//! server to the same answers at the same points.

use std::collections::{BTreeMap, HashMap};

use hmhybrid_client::proto::Route;
use hmhybrid_scratch::Postgres;
use hmhybrid_tests::{Direct, Stack, eventually, in_time};
use tokio::task::JoinHandle;

use crate::accounts::{BLOCKED, NEVER, waiters};
use crate::script::{Line, Script};
use crate::session::{Answer, Session};

const SCHEMA: &str = "
    CREATE TABLE item (id int PRIMARY KEY, n int NOT NULL CHECK (n >= 0));
    CREATE TABLE person (id int PRIMARY KEY, email text UNIQUE, visits int NOT NULL);
    CREATE TABLE parent (id int PRIMARY KEY, name text NOT NULL);
    CREATE TABLE child (id int PRIMARY KEY, parent_id int REFERENCES parent);
    CREATE TABLE part (id int PRIMARY KEY, parent_id int REFERENCES parent ON DELETE CASCADE);
    CREATE TABLE note (id int PRIMARY KEY, parent_id int REFERENCES parent INITIALLY DEFERRED);
    CREATE TABLE log (line text)";

/// Runs before each script.
const RESET: &str = "x: DELETE FROM item; DELETE FROM person; DELETE FROM child; \
    DELETE FROM note; DELETE FROM part; DELETE FROM parent; \
    INSERT INTO item VALUES (1, 10), (2, 20), (3, 30); \
    INSERT INTO person VALUES (1, 'ann', 0), (2, 'bob', 0); \
    INSERT INTO parent VALUES (1, 'one'), (2, 'two'), (3, 'three'), (4, 'four'); \
    INSERT INTO child VALUES (1, 1); INSERT INTO part VALUES (1, 2); \
    INSERT INTO note VALUES (1, 3); INSERT INTO log VALUES ('reset')";

/// Runs after each script. It would fail on a lock that is left over.
const INSPECT: &str = "x: SELECT * FROM item FOR UPDATE NOWAIT; \
    SELECT * FROM person FOR UPDATE NOWAIT; SELECT * FROM parent FOR UPDATE NOWAIT; \
    SELECT * FROM child; SELECT * FROM part; SELECT * FROM note";

/// The answers that follow the sending of one line, by the number of the line that each answers.
type Turn = BTreeMap<usize, Answer>;

/// Sessions, and the lines that they are busy with.
#[derive(Default)]
struct Cast {
    idle: HashMap<char, Session>,
    busy: BTreeMap<usize, JoinHandle<(char, Session, Answer)>>,
}

impl Cast {
    fn send(&mut self, number: usize, line: &Line) {
        let session = self.idle.remove(&line.session);
        let mut session = session.unwrap_or_else(|| panic!("{}: it still waits", line.text));
        let line = line.clone();
        let run = async move {
            let answer = session.run(&line).await;
            (line.session, session, answer)
        };
        self.busy.insert(number, tokio::spawn(run));
    }

    async fn answer(&mut self, number: usize) -> Answer {
        let running = self.busy.remove(&number).expect("the line was sent");
        let (name, session, answer) = running.await.expect("the session does not panic");
        self.idle.insert(name, session);
        answer
    }

    fn answered(&self) -> Option<usize> {
        let mut busy = self.busy.iter();
        busy.find_map(|(number, running)| running.is_finished().then_some(*number))
    }
}

pub struct Stage {
    stack: Stack,
    reference: Direct,
    on_postgres: Cast,
    on_server: Cast,
}

impl Stage {
    /// Starts a server that has the statements of all these scripts.
    pub async fn new(scripts: &[Script]) -> Stage {
        let fixed = [RESET, INSPECT].map(Line::parse);
        let lines = scripts.iter().flat_map(|s| &s.lines).chain(&fixed);
        let registered = lines.flat_map(|l| &l.statements).filter(|s| s.registered);
        let named: BTreeMap<_, _> = registered.map(|s| (s.name(), &s.sql)).collect();
        let patterns = Vec::from_iter(named.iter().map(|(name, sql)| (&**name, &***sql)));
        let setup = Stack::of(SCHEMA, &patterns).lazy_flush();
        let stack = setup.settings(|s| s.idle_timeout = NEVER).start().await;
        for statement in stack.client.list().await.unwrap() {
            assert_eq!(statement.route(), Route::Memory, "{statement:?}");
        }

        let url = Postgres::shared().await.create_database(SCHEMA).await;
        let url = url.unwrap();
        let (mut on_postgres, mut on_server) = (Cast::default(), Cast::default());
        for name in "abcxy".chars() {
            let (direct, open) = (Box::new(Direct::connect(&url).await), false);
            (on_postgres.idle).insert(name, Session::Postgres { direct, open });
            (on_server.idle).insert(name, Session::Server(stack.client.clone(), None));
        }
        Stage {
            stack,
            reference: Direct::connect(&url).await,
            on_postgres,
            on_server,
        }
    }

    pub async fn play(&mut self, script: &Script) {
        let [reset, inspect] = [RESET, INSPECT].map(Line::parse);
        let lines = [&[reset], &script.lines[..], &[inspect]].concat();
        let mut turns = Vec::new();
        for number in 0..lines.len() {
            turns.push(self.turn_on_postgres(&lines, number).await);
        }
        assert!(self.on_postgres.busy.is_empty(), "a line never ends");

        eventually("the tables to be back in memory", async || {
            let statements = self.stack.client.list().await.unwrap();
            statements.iter().all(|s| s.route() == Route::Memory)
        })
        .await;
        let forwarded = self.stack.status().await.forwarded_transactions;
        for (number, turn) in turns.iter().enumerate() {
            self.turn_on_server(&lines, number, turn).await;
        }
        if !lines.iter().any(Line::forwards) {
            // Errors do not name their route.
            assert_eq!(self.stack.status().await.forwarded_transactions, forwarded);
        }
        self.stack.flush().await;
        let tables = self.stack.direct.tables().await;
        assert_eq!(tables, self.reference.tables().await);
    }

    /// Sends a line, and waits until every session has answered or is blocked.
    async fn turn_on_postgres(&mut self, lines: &[Line], number: usize) -> Turn {
        let (cast, mut turn, mut calm_looks) = (&mut self.on_postgres, Turn::new(), 0);
        cast.send(number, &lines[number]);
        if !lines[number].waits {
            turn.insert(number, cast.answer(number).await);
        }
        eventually("PostgreSQL to settle", async || {
            while let Some(number) = cast.answered() {
                turn.insert(number, cast.answer(number).await);
            }
            // One look is no snapshot: it can catch a lock on its way between two waiters.
            let calm = cast.busy.is_empty()
                || self.reference.value(BLOCKED).await == cast.busy.len().to_string();
            calm_looks = if calm { calm_looks + 1 } else { 0 };
            cast.busy.is_empty() || calm_looks == 2
        })
        .await;

        let line = &lines[number];
        let waits = !turn.contains_key(&number);
        assert_eq!(waits, line.waits, "on PostgreSQL, {}", line.text);
        for (&number, answer) in &turn {
            let sqlstate = answer.outcome.as_ref().err().map(|(sqlstate, _)| sqlstate);
            let (line, message) = (&lines[number], &answer.message);
            let expected = line.sqlstate.as_ref();
            assert_eq!(
                sqlstate, expected,
                "on PostgreSQL, {}: {message}",
                line.text
            );
        }
        turn
    }

    async fn turn_on_server(&mut self, lines: &[Line], number: usize, turn: &Turn) {
        let cast = &mut self.on_server;
        cast.send(number, &lines[number]);
        for (&answered, expected) in turn {
            let line = &lines[answered];
            let found = in_time(&line.text, cast.answer(answered)).await;
            assert_eq!(
                found.outcome, expected.outcome,
                "the server (left) and PostgreSQL on {}: {}",
                line.text, found.message
            );
            let must_stay = !lines[..=number].iter().any(Line::forwards);
            for (statement, forwarded) in line.statements.iter().zip(found.forwarded) {
                let must_go = line.is_strict() || !statement.registered;
                let wrong = if forwarded { must_stay } else { must_go };
                assert!(!wrong, "{}: forwarded is {forwarded}", statement.sql);
            }
        }
        eventually("the other lines to wait", async || {
            cast.busy.is_empty()
                || waiters(&self.stack).await == cast.busy.len()
                || cast.answered().is_some()
        })
        .await;
        if let Some(early) = cast.answered() {
            let (text, answer) = (&lines[early].text, cast.answer(early).await);
            panic!("{text}: ended at {} with {answer:?}", lines[number].text);
        }
    }
}
