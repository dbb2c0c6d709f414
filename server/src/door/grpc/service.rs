//! The handlers of the Cache service.

use std::{sync::Arc, time::Instant};

use futures_util::{StreamExt, stream, stream::BoxStream};
use hmhybrid_files::Pattern;
use hmhybrid_proto::{
    self as pb,
    served::{EncodedBatch, cache_server::Cache},
};
use hmhybrid_value::{Code, Error, Result};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{convert, lanes::Lanes, pipeline::Pipeline, report, trace};
use crate::{
    door::{Station, access::Scope},
    engine::{Call, ClientId, Ending, Engine, Timing, panicked},
    limits::MAX_WAITING_PARTS,
    txn::Answer,
};

pub struct Service(pub Arc<Station>);

type Reply<T> = Result<Response<T>, Status>;

fn reply<T>(outcome: Result<T>) -> Reply<T> {
    outcome.map(Response::new).map_err(convert::status)
}

fn scope<T>(request: &Request<T>) -> Scope {
    *request
        .extensions()
        .get()
        .expect("the token has been checked")
}

/// Starts the clock, and returns what stops it.
fn time(engine: Arc<Engine>, calls: &[Call]) -> impl FnOnce(&Result<Vec<Answer>>) + use<> {
    let first = calls.first().map(|call| call.target.clone());
    let timing = Timing::new(Instant::now(), first, calls.len());
    move |result| {
        engine.record(
            Timing {
                ending: Ending::of(result),
                ..timing
            },
            Instant::now(),
        )
    }
}

/// Runs `work` to its end even if the client goes away, so that it is never left half done.
async fn detached<T, F>(
    engine: Result<Arc<Engine>>,
    work: impl FnOnce(Arc<Engine>) -> F,
) -> Result<T>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let task = tokio::spawn(work(engine?));
    task.await.unwrap_or_else(|panic| Err(panicked(panic)))
}

impl Service {
    fn administered<T>(&self, request: &Request<T>) -> Result<Arc<Engine>> {
        scope(request).administers()?;
        self.0.engine()
    }
}

#[tonic::async_trait]
impl Cache for Service {
    type TraceStream = BoxStream<'static, Result<pb::TraceBatch, Status>>;

    async fn trace(&self, request: Request<pb::TraceRequest>) -> Reply<Self::TraceStream> {
        reply(self.administered(&request).and_then(|engine| {
            let batches = trace::batches(engine.trace()?, engine.over.subscribe());
            Ok(batches.map(Ok).boxed())
        }))
    }

    async fn execute(&self, request: Request<pb::ExecuteRequest>) -> Reply<pb::ExecuteResponse> {
        let (client, scope) = (ClientId::of(request.remote_addr()), scope(&request));
        let run = async {
            let (engine, request) = (self.0.engine()?, request.into_inner());
            let key = convert::key(request.idempotency_key, &request.calls);
            let (calls, labelled) = convert::calls(request.calls);
            scope.may_run(&calls)?;
            let stop = time(engine.clone(), &calls);
            let answers = match key {
                Some(key) => {
                    engine
                        .deliver(engine.clone().once(key, calls, client).await)
                        .await
                }
                None => engine.execute(calls, None, client).await,
            };
            stop(&answers);
            Ok(pb::ExecuteResponse {
                results: convert::results(answers?, &labelled),
            })
        };
        reply(run.await)
    }

    type PipelineStream = BoxStream<'static, Result<EncodedBatch, Status>>;

    async fn pipeline(
        &self,
        request: Request<Streaming<pb::RequestBatch>>,
    ) -> Reply<Self::PipelineStream> {
        // Refused whole, so that the client knows that none of its requests has run.
        let engine = self
            .0
            .engine()
            .and_then(|engine| engine.ready().map(|()| engine));
        reply(engine.map(|engine| {
            let lanes = Lanes::new(engine, ClientId::of(request.remote_addr()), scope(&request));
            let pipeline = Pipeline::new(lanes, request.into_inner());
            stream::unfold(Box::new(pipeline), async |mut pipeline| {
                Some((pipeline.next().await?, pipeline))
            })
            .boxed()
        }))
    }

    type QueryStream = BoxStream<'static, Result<pb::Result, Status>>;

    async fn query(&self, request: Request<pb::Call>) -> Reply<Self::QueryStream> {
        let engine = self.0.engine().map_err(convert::status)?;
        let (client, scope) = (ClientId::of(request.remote_addr()), scope(&request));
        let (calls, _) = convert::calls(vec![request.into_inner()]);
        scope.may_run(&calls).map_err(convert::status)?;
        let (parts, early) = mpsc::channel(MAX_WAITING_PARTS);
        // The task ends with the stream, which cancels the query.
        let mut task = tokio::task::JoinSet::new();
        task.spawn(async move {
            let stop = time(engine.clone(), &calls);
            let answers = engine.execute(calls, Some(parts), client).await;
            stop(&answers);
            answers
        });
        let last = stream::once(async move {
            match task.join_next().await {
                Some(Ok(answers)) => answers.map(|mut answers| answers.swap_remove(0)),
                _ => Err(Error::new(
                    Code::INTERNAL,
                    "the query failed inside the server",
                )),
            }
        });
        let answers = ReceiverStream::new(early).map(Ok).chain(last).enumerate();
        let parts = answers.flat_map(|(at, answer)| match answer {
            Ok(answer) => stream::iter(convert::parts(answer, at == 0))
                .map(Ok)
                .boxed(),
            Err(error) => stream::iter([Err(convert::status(error))]).boxed(),
        });
        Ok(Response::new(parts.boxed()))
    }

    async fn flush(&self, request: Request<pb::FlushRequest>) -> Reply<pb::FlushResponse> {
        let engine = self.administered(&request);
        reply(async { engine?.flush().await.map(|()| pb::FlushResponse {}) }.await)
    }

    async fn register(&self, request: Request<pb::RegisterRequest>) -> Reply<pb::RegisterResponse> {
        let engine = self.administered(&request);
        let pb::RegisterRequest {
            patterns,
            replace,
            dry_run,
        } = request.into_inner();
        let pattern = |pb::Pattern { name, sql, origin }| Pattern { name, sql, origin };
        let patterns: Vec<Pattern> = patterns.into_iter().map(pattern).collect();
        let done = detached(engine, async move |engine| {
            let register = engine.register(&patterns, replace, dry_run);
            engine.in_term(register).await
        });
        reply(done.await.map(|all| pb::RegisterResponse {
            statements: all.iter().map(report::statement).collect(),
        }))
    }

    async fn unregister(
        &self,
        request: Request<pb::UnregisterRequest>,
    ) -> Reply<pb::UnregisterResponse> {
        let (engine, names) = (self.administered(&request), request.into_inner().names);
        let done = detached(engine, async move |engine| {
            engine.in_term(engine.unregister(&names)).await
        });
        reply(done.await.map(|()| pb::UnregisterResponse {}))
    }

    async fn list(&self, request: Request<pb::ListRequest>) -> Reply<pb::ListResponse> {
        reply(self.administered(&request).map(|engine| pb::ListResponse {
            statements: engine.list().iter().map(report::statement).collect(),
        }))
    }

    async fn status(&self, request: Request<pb::StatusRequest>) -> Reply<pb::StatusResponse> {
        let brief = request.get_ref().brief || scope(&request) == Scope::Application;
        Ok(Response::new(report::server_status(&self.0, brief)))
    }
}
