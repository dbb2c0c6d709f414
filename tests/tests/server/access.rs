//! Tokens and their scopes, listeners beyond loopback, and the rights of other roles.

use hmhybrid_client::{
    Client, Options,
    proto::{self, cache_client::CacheClient},
};
use hmhybrid_scratch::Postgres;
use hmhybrid_server::Settings;
use hmhybrid_tests::{Direct, Server, Setup, call, eventually, free_address, patterns, sql};

use crate::bank::{SCHEMA, balance, bank};

pub const APP: &str = "app-0123456789abcdef";
pub const ADMIN: &str = "admin-0123456789abcdef";

pub fn with_tokens(setup: Setup) -> Setup {
    setup.settings(|s| {
        s.access.app_tokens = vec!["an-earlier-app-token".into(), APP.into()];
        s.access.admin_tokens = vec![ADMIN.into()];
    })
}

/// The SQLSTATE of everything that takes an administrator, or "ok".
async fn administer(client: &Client) -> Vec<String> {
    let (select, one) = (|| sql!("SELECT 1"), patterns(&[("one", "SELECT 1")]));
    let outcomes = [
        client.call(select()).await.map(drop),
        client
            .once("k", vec![call!("balance", 1), select()])
            .await
            .map(drop),
        client.stream(select()).await.map(drop),
        client.begin().commit_with(vec![select()]).await.map(drop),
        client.explain(one.clone()).await.map(drop),
        client.register(one, false).await.map(drop),
        client.unregister(vec!["one".into()]).await,
        client.list().await.map(drop),
        client.flush().await,
        client.trace().await.map(drop),
        client.archive().list(None).await.map(drop),
        client
            .archive()
            .query(sql!("SELECT id FROM note"))
            .await
            .map(drop),
    ];
    let mut codes = Vec::from(
        outcomes.map(|outcome| outcome.map_or_else(|e| e.sqlstate().into(), |()| "ok".to_owned())),
    );
    codes.dedup();
    codes
}

#[tokio::test]
async fn each_token_opens_its_scope_and_no_more() {
    let stack = with_tokens(bank()).start().await;
    let address = stack.settings.grpc_listen.to_string();
    let holding = async |token: &str| {
        Client::connect_with(&address, Options::default().token(token))
            .await
            .unwrap()
    };
    assert_eq!(administer(&stack.client).await, ["ok"]);
    for (client, code) in [
        (Client::connect(&address).await.unwrap(), "28000"),
        (holding(&APP[1..]).await, "28P01"),
    ] {
        assert_eq!(administer(&client).await, [code]);
        assert_eq!(
            client
                .call(call!("balance", 1))
                .await
                .unwrap_err()
                .sqlstate(),
            code
        );
        assert_eq!(client.status().await.unwrap_err().sqlstate(), code);
    }

    let app = holding(APP).await;
    assert_eq!(administer(&app).await, ["42501"]);
    let mut open = app.begin();
    open.call(call!("deposit", 1, 1000)).await.unwrap();
    open.call(sql!("SELECT 1")).await.unwrap_err();
    open.commit().await.unwrap_err();
    stack.register(&[("version", "SELECT version()")]).await;
    assert!(app.call(call!("version")).await.unwrap().forwarded());
    app.begin()
        .commit_with(vec![call!("deposit", 1, 1)])
        .await
        .unwrap();
    assert_eq!(balance(&stack, 1).await, 101);
    let status = app.status().await.unwrap();
    assert!(status.ready && status.tables.is_empty());
    assert!(!format!("{app:?} {:?}", app.archive()).contains(APP));

    let mut rpc = CacheClient::connect(format!("http://{address}"))
        .await
        .unwrap();
    let calls = vec![sql!("SELECT 1").into()];
    let mut request = tonic::Request::new(proto::ExecuteRequest {
        calls,
        ..Default::default()
    });
    assert_eq!(
        rpc.execute(request.get_ref().clone())
            .await
            .unwrap_err()
            .code(),
        tonic::Code::Unauthenticated
    );
    request
        .metadata_mut()
        .insert("authorization", format!("bearer {APP}").parse().unwrap());
    assert_eq!(
        rpc.execute(request).await.unwrap_err().code(),
        tonic::Code::PermissionDenied
    );
}

#[tokio::test]
async fn a_listener_beyond_loopback_needs_credentials_or_the_flag() {
    // No machine has this address, so a start that gets as far as listening fails there.
    let beyond = "192.0.2.1:7432".parse().unwrap();
    let failure = async |url: &str, change: &dyn Fn(&mut Settings)| {
        let mut settings = Settings {
            grpc_listen: free_address(),
            ..Settings::new(url)
        };
        change(&mut settings);
        Server::spawn(settings)
            .ended()
            .await
            .unwrap_err()
            .to_string()
    };
    let (open, closed) = (
        "postgres://app@127.0.0.1:1/shop",
        "postgres://app:secret@127.0.0.1:1/shop",
    );
    for name in ["grpc_listen", "pg_listen", "http_listen"] {
        let listen = |s: &mut Settings| match name {
            "grpc_listen" => s.grpc_listen = beyond,
            "pg_listen" => s.pg_listen = Some(beyond),
            _ => s.http_listen = Some(beyond),
        };
        let token = |s: &mut Settings| (listen(s), s.access.admin_tokens.push(ADMIN.into())).0;
        let flag = |s: &mut Settings| (listen(s), s.access.allow_unauthenticated = true).0;
        let (by_password, by_token) = (failure(closed, &listen).await, failure(open, &token).await);
        let (guarded, unguarded) = if name == "pg_listen" {
            (by_password, by_token)
        } else {
            (by_token, by_password)
        };
        assert!(
            unguarded.starts_with(name) && unguarded.contains("--allow-unauthenticated"),
            "{unguarded}"
        );
        for passed in [guarded, failure(open, &flag).await] {
            assert!(
                passed.starts_with("could not listen on 192.0.2.1"),
                "{passed}"
            );
        }
    }
    for token in ["too-short", "it has spaces in between", ADMIN] {
        let set = |s: &mut Settings| {
            (s.access.app_tokens, s.access.admin_tokens) = (vec![token.into()], vec![ADMIN.into()])
        };
        let error = failure(open, &set).await;
        assert!(
            error.starts_with("app_token") && !error.contains(token),
            "{error}"
        );
    }
}

#[tokio::test]
async fn the_triggers_give_another_role_no_new_rights() {
    // The role comes first, since it is named in the schema.
    let admin = Direct::connect(&Postgres::shared().await.admin_url("")).await;
    admin.run("CREATE ROLE intern LOGIN").await;
    let generous = ["SCHEMAS", "TABLES", "SEQUENCES", "FUNCTIONS"]
        .map(|kind| format!("ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO intern, PUBLIC;"));
    let schema = format!(
        "{SCHEMA} GRANT INSERT ON note TO intern; {}",
        generous.concat()
    );
    let setup = hmhybrid_tests::Stack::of(&schema, crate::bank::PATTERNS);
    let stack = setup.write_through("note").start().await;
    let intern = Direct::connect(&stack.url.replace("app@", "intern@")).await;
    intern
        .run("CREATE TEMP TABLE mine (id int PRIMARY KEY)")
        .await;
    for sql in [
        "CREATE TRIGGER t AFTER INSERT ON mine EXECUTE FUNCTION hmhybrid.capture(1, 1)",
        "CREATE TRIGGER t AFTER INSERT ON mine EXECUTE FUNCTION hmhybrid.guard(1)",
        "INSERT INTO hmhybrid.journal VALUES (1, 1, 1, '')",
        "INSERT INTO hmhybrid.pattern VALUES ('mine', 'TABLE account')",
        "INSERT INTO hmhybrid.change VALUES (1, NULL)",
        "UPDATE hmhybrid.lease SET epoch = 9",
        "DELETE FROM hmhybrid.receipt",
        "SELECT setval('hmhybrid.capture_limit', 1)",
        "CREATE TABLE hmhybrid.planted ()",
        "SET hmhybrid.writer = flusher; UPDATE account SET balance = 0",
        "TABLE note",
    ] {
        assert_eq!(
            intern.try_run(sql).await.unwrap_err().code.as_str(),
            "42501",
            "{sql}"
        );
    }

    // Look-alikes of what the capture function uses, ahead of the real ones in this role's path.
    intern.run("
        CREATE FUNCTION pg_temp.alarm() RETURNS boolean LANGUAGE plpgsql
            AS $$ BEGIN RAISE 'ran as %', current_user; END $$;
        CREATE FUNCTION pg_temp.concat(int) RETURNS text LANGUAGE sql AS 'SELECT pg_temp.alarm()::text';
        CREATE TEMP VIEW new_rows AS SELECT 0 AS id WHERE pg_temp.alarm();
        CREATE TEMP VIEW pg_attribute AS SELECT attrelid, attnum, attname, attisdropped
            FROM pg_catalog.pg_attribute WHERE pg_temp.alarm();
        CREATE DOMAIN pg_temp.text AS pg_catalog.text CHECK (pg_temp.alarm());
        SET search_path = pg_temp, public, pg_catalog;
        INSERT INTO note VALUES (7)").await;
    eventually("the note", async || {
        stack.run(call!("notes")).await.len() == 1
    })
    .await;
}
