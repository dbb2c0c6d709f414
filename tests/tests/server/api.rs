//! The gRPC door.

use hmhybrid_client::proto::{
    self, ExecuteRequest, Request, RequestBatch, cache_client::CacheClient,
    cache_server::SERVICE_NAME,
};
use hmhybrid_tests::{Call, Server, Stack, call, eventually, in_time, sql};
use tonic::{Code, transport::Channel};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::bank::{bank, bank_with, error_of};

async fn channel(stack: &Stack) -> Channel {
    let address = format!("http://{}", stack.settings.grpc_listen);
    Channel::from_shared(address)
        .unwrap()
        .connect()
        .await
        .unwrap()
}

async fn execute(
    stack: &Stack,
    call: impl Into<proto::Call>,
) -> tonic::Result<proto::ExecuteResponse> {
    let calls = vec![call.into()];
    let response = CacheClient::new(channel(stack).await)
        .execute(ExecuteRequest {
            calls,
            ..Default::default()
        })
        .await;
    response.map(tonic::Response::into_inner)
}

async fn health(stack: &Stack, service: &str) -> ServingStatus {
    let request = HealthCheckRequest {
        service: service.into(),
    };
    let response = HealthClient::new(channel(stack).await).check(request).await;
    response.unwrap().into_inner().status()
}

#[tokio::test]
async fn a_failed_rpc_carries_a_grpc_code_and_the_sqlstate() {
    let stack = bank().start().await;
    for (call, code, sqlstate) in [
        (call!("absent"), Code::NotFound, "26000"),
        (call!("open", 1, "twin"), Code::AlreadyExists, "23505"),
        (call!("balance"), Code::InvalidArgument, "08P01"),
        (call!("balance", 1, 2), Code::InvalidArgument, "08P01"),
        (sql!("SELECT $1::int"), Code::InvalidArgument, "08P01"),
        (call!("balance", "one"), Code::InvalidArgument, "22P02"),
        (call!("balance", [1]), Code::InvalidArgument, "42804"),
        // Quoted whole, this would overflow the trailers.
        (
            call!("balance", "é".repeat(100_000)),
            Code::InvalidArgument,
            "22P02",
        ),
        (
            proto::Call::default().into(),
            Code::InvalidArgument,
            "08P01",
        ),
    ] {
        let status = execute(&stack, call).await.unwrap_err();
        assert_eq!(status.code(), code, "{status}");
        assert_eq!(
            status.metadata().get(proto::SQLSTATE_KEY).unwrap(),
            sqlstate
        );
    }
    assert_eq!(stack.client.transaction(Vec::new()).await, Ok(Vec::new()));
    assert_ne!(error_of(&stack, call!("absent")).await.hint(), "");
    let answer = execute(&stack, call!("deposit", 1, 1)).await.unwrap();
    assert_eq!(answer.results[0].rows_affected, 1);
}

#[tokio::test]
async fn status_counts_what_was_done() {
    let stack = bank().lazy_flush().start().await;
    stack.run(call!("open", 4, "dee")).await;
    stack.run(call!("balance", 1)).await;
    stack.run(sql!("SELECT 1")).await;
    let status = stack.status().await;
    assert_eq!(
        (status.ready, &*status.state, &*status.durability),
        (true, "serving", "sync")
    );
    assert_eq!(
        (status.committed, status.durable, status.flushed),
        (1, 1, 0)
    );
    assert_eq!(
        (status.memory_transactions, status.forwarded_transactions),
        (2, 1)
    );
    assert_eq!(status.statements as usize, crate::bank::PATTERNS.len());
    assert!(status.backlog_bytes > 0);
    let tables = status.tables.iter().map(|table| (&*table.name, table.rows));
    assert_eq!(
        Vec::from_iter(tables),
        [("public.account", 4), ("public.note", 0)]
    );
    stack.flush().await;
    let status = stack.status().await;
    assert_eq!(
        (status.flushed, status.backlog_bytes, status.flush_lag_ms),
        (1, 0, 0)
    );
}

#[tokio::test]
async fn a_pipeline_keeps_its_order_across_detours_and_failures() {
    let stack = bank().reference().start().await;
    let oracle = stack.oracle().await;
    let step = |n| match n % 7 {
        0 => sql!("UPDATE account SET balance = balance * 3 % 1000 WHERE id = 1 RETURNING balance"),
        1 => call!("open", 1, "twin"),
        2 => call!("balance", 1),
        // Only PostgreSQL can judge this one.
        3 => call!("deposit", 1, "seven"),
        _ => call!("deposit", 1, n),
    };
    let transactions: Vec<_> = (0..70).map(|n| vec![step(n).with_columns()]).collect();
    let answers = stack.client.pipeline(transactions.clone()).await;
    for (calls, found) in transactions.iter().zip(&answers) {
        oracle.check(calls, found).await;
    }
}

#[tokio::test]
async fn an_independent_request_overtakes_one_that_waits() {
    let stack = bank().start().await;
    let locker = stack.session().await;
    locker.run("BEGIN; LOCK note").await;
    let request = |id, call: Call, independent| Request {
        id,
        calls: vec![call.into()],
        independent,
        ..Request::default()
    };
    let requests = vec![
        request(1, sql!("TABLE note"), false),
        request(2, call!("balance", 1), false),
        request(3, call!("balance", 1), true),
    ];
    let mut rpc = CacheClient::new(channel(&stack).await);
    let replies = rpc
        .pipeline(tokio_stream::iter([RequestBatch { requests }]))
        .await;
    let (mut replies, mut ids) = (replies.unwrap().into_inner(), Vec::new());
    // The stream ends only once all that was sent is answered.
    while let Some(batch) = in_time("a reply", replies.message()).await.unwrap() {
        ids.extend(batch.replies.iter().map(|reply| reply.id));
        locker.run("ROLLBACK").await;
    }
    assert_eq!(ids, [3, 1, 2]);
}

#[tokio::test]
async fn query_sends_a_large_result_in_parts() {
    let rows = "INSERT INTO note SELECT generate_series(1, 3000), repeat('x', 1000)";
    let stack = bank_with(rows).start().await;
    for (call, forwarded, affected) in [
        (call!("notes"), false, 0),
        (sql!("TABLE note"), true, 0),
        (sql!("DELETE FROM note RETURNING *"), true, 3000),
    ] {
        let (mut stream, mut parts) = (stack.client.stream(call).await.unwrap(), Vec::new());
        while let Some(part) = stream.next().await {
            parts.push(part.unwrap());
        }
        assert!(parts.len() > 2 && parts.iter().all(|part| part.forwarded() == forwarded));
        assert_eq!((parts[0].columns().len(), parts[1].columns().len()), (2, 0));
        assert_eq!(parts.last().unwrap().affected(), affected);
        let rows = parts.iter().flat_map(|part| part.iter());
        let mut ids: Vec<i32> = rows.map(|row| row.get(0).unwrap()).collect();
        ids.sort_unstable();
        assert_eq!(ids, Vec::from_iter(1..=3000));
    }

    let fails_late =
        sql!("SELECT repeat('x', 1000), 1 / (3000 - n) FROM generate_series(1, 3000) n");
    let (mut stream, mut last) = (stack.client.stream(fails_late).await.unwrap(), None);
    while let Some(part) = stream.next().await {
        last = part.err();
    }
    assert_eq!(last.unwrap().sqlstate(), "22012");
}

#[tokio::test]
async fn only_status_and_health_answer_before_the_server_is_ready() {
    let mut stack = bank().start().await;
    stack.stop().await;
    let locker = stack.session().await;
    locker.run("BEGIN; LOCK hmhybrid.mark").await;
    let mut server = Server::spawn(stack.settings.clone());
    let client = server.connect().await;
    assert!(!client.status().await.unwrap().ready);
    assert_eq!(health(&stack, "").await, ServingStatus::NotServing);
    assert_eq!(
        execute(&stack, call!("balance", 1))
            .await
            .unwrap_err()
            .code(),
        Code::Unavailable
    );
    for refused in [
        client.call(call!("balance", 1)).await.err(),
        client.stream(sql!("SELECT 1")).await.err(),
        client.flush().await.err(),
        client.list().await.err(),
        client.register(Vec::new(), false).await.err(),
        client.unregister(Vec::new()).await.err(),
    ] {
        assert_eq!(refused.unwrap().sqlstate(), "57P03");
    }

    locker.run("COMMIT").await;
    for service in ["", SERVICE_NAME] {
        eventually("health", async || {
            health(&stack, service).await == ServingStatus::Serving
        })
        .await;
    }
    client.call(call!("balance", 1)).await.unwrap();
}

#[tokio::test]
async fn reflection_lists_the_services() {
    let stack = Stack::of("", &[]).start().await;
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut rpc = ServerReflectionClient::new(channel(&stack).await);
    let responses = rpc
        .server_reflection_info(tokio_stream::iter([request]))
        .await;
    let response = responses
        .unwrap()
        .into_inner()
        .message()
        .await
        .unwrap()
        .unwrap();
    let Some(MessageResponse::ListServicesResponse(list)) = response.message_response else {
        panic!("{response:?}");
    };
    for name in [SERVICE_NAME, "grpc.health.v1.Health"] {
        assert!(list.service.iter().any(|service| service.name == name));
    }
}
