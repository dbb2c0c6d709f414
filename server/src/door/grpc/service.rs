//! The handlers of the Cache service.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, Ordering},
};

use futures_util::{StreamExt, stream, stream::BoxStream};
use hmhybrid_files::Pattern;
use hmhybrid_proto::{
    self as pb,
    served::{EncodedBatch, cache_server::Cache},
};
use hmhybrid_value::{Code, Error, Result};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{convert, pipeline::Pipeline, trace};
use crate::{
    engine::{ClientId, Engine, panicked},
    limits::MAX_WAITING_PARTS,
};

pub struct Service {
    pub engine: OnceLock<Arc<Engine>>,
    pub serving: AtomicBool,
    pub closing: watch::Sender<bool>,
}

type Reply<T> = Result<Response<T>, Status>;

fn reply<T>(outcome: Result<T>) -> Reply<T> {
    outcome.map(Response::new).map_err(convert::status)
}

impl Service {
    pub fn engine(&self) -> Result<&Arc<Engine>> {
        let engine = self
            .engine
            .get()
            .filter(|_| self.serving.load(Ordering::Acquire));
        engine.ok_or_else(|| {
            Error::new(Code::NOT_READY, "the server is starting").hint("Retry shortly.")
        })
    }

    /// Runs `work` to its end even if the client goes away, so that it is never left half done.
    async fn detached<T, F>(&self, work: impl FnOnce(Arc<Engine>) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let task = tokio::spawn(work(self.engine()?.clone()));
        task.await.unwrap_or_else(|panic| Err(panicked(panic)))
    }
}

#[tonic::async_trait]
impl Cache for Service {
    type TraceStream = BoxStream<'static, Result<pb::TraceBatch, Status>>;

    async fn trace(&self, _: Request<pb::TraceRequest>) -> Reply<Self::TraceStream> {
        let recording = self.engine().and_then(|engine| engine.trace());
        let batches = |recording| {
            trace::batches(recording, self.closing.subscribe())
                .map(Ok)
                .boxed()
        };
        reply(recording.map(batches))
    }

    async fn execute(&self, request: Request<pb::ExecuteRequest>) -> Reply<pb::ExecuteResponse> {
        let client = ClientId::of(request.remote_addr());
        let run = async {
            let (calls, labelled) = convert::calls(request.into_inner().calls);
            let answers = self.engine()?.execute(calls, None, client).await?;
            Ok(pb::ExecuteResponse {
                results: convert::results(answers, &labelled),
            })
        };
        reply(run.await)
    }

    type PipelineStream = BoxStream<'static, Result<EncodedBatch, Status>>;

    async fn pipeline(
        &self,
        request: Request<Streaming<pb::RequestBatch>>,
    ) -> Reply<Self::PipelineStream> {
        reply(self.engine().map(|engine| {
            let pipeline = Pipeline::new(
                engine.clone(),
                ClientId::of(request.remote_addr()),
                request.into_inner(),
                self.closing.subscribe(),
            );
            stream::unfold(Box::new(pipeline), async |mut pipeline| {
                Some((pipeline.next().await?, pipeline))
            })
            .boxed()
        }))
    }

    type QueryStream = BoxStream<'static, Result<pb::Result, Status>>;

    async fn query(&self, request: Request<pb::Call>) -> Reply<Self::QueryStream> {
        let engine = self.engine().map_err(convert::status)?.clone();
        let client = ClientId::of(request.remote_addr());
        let (calls, _) = convert::calls(vec![request.into_inner()]);
        let (parts, early) = mpsc::channel(MAX_WAITING_PARTS);
        // The task ends with the stream, which cancels the query.
        let mut task = tokio::task::JoinSet::new();
        task.spawn(async move { engine.execute(calls, Some(parts), client).await });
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

    async fn flush(&self, _: Request<pb::FlushRequest>) -> Reply<pb::FlushResponse> {
        reply(async { self.engine()?.flush().await.map(|()| pb::FlushResponse {}) }.await)
    }

    async fn register(&self, request: Request<pb::RegisterRequest>) -> Reply<pb::RegisterResponse> {
        let pb::RegisterRequest {
            patterns,
            replace,
            dry_run,
        } = request.into_inner();
        let pattern = |pb::Pattern { name, sql, origin }| Pattern { name, sql, origin };
        let patterns: Vec<Pattern> = patterns.into_iter().map(pattern).collect();
        let done =
            self.detached(async move |engine| engine.register(&patterns, replace, dry_run).await);
        reply(done.await.map(|all| pb::RegisterResponse {
            statements: all.iter().map(convert::statement).collect(),
        }))
    }

    async fn unregister(
        &self,
        request: Request<pb::UnregisterRequest>,
    ) -> Reply<pb::UnregisterResponse> {
        let names = request.into_inner().names;
        let done = self.detached(async move |engine| engine.unregister(&names).await);
        reply(done.await.map(|()| pb::UnregisterResponse {}))
    }

    async fn list(&self, _: Request<pb::ListRequest>) -> Reply<pb::ListResponse> {
        let list = |engine: &Arc<Engine>| engine.list().iter().map(convert::statement).collect();
        reply(self.engine().map(|engine| pb::ListResponse {
            statements: list(engine),
        }))
    }

    async fn status(&self, _: Request<pb::StatusRequest>) -> Reply<pb::StatusResponse> {
        let serving = self.serving.load(Ordering::Acquire);
        Ok(Response::new(convert::server_status(
            self.engine.get().map(Arc::as_ref),
            serving,
        )))
    }
}
