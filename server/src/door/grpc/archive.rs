//! The handlers of the Archive service.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use hmhybrid_archive::Archive;
use hmhybrid_proto::{self as pb, archive_server};
use hmhybrid_value::Result;
use tonic::{Request, Response, Status};

use super::convert;
use crate::door::Station;

pub struct ArchiveService(pub Arc<Station>);

type Reply<T> = Result<Response<T>, Status>;
type Updates = BoxStream<'static, Result<pb::ArchiveUpdate, Status>>;

fn reply<T>(outcome: Result<T>) -> Reply<T> {
    outcome.map(Response::new).map_err(convert::status)
}

fn stream(updates: hmhybrid_archive::Updates) -> Reply<Updates> {
    Ok(Response::new(updates.map_err(convert::status).boxed()))
}

impl ArchiveService {
    fn archive(&self) -> Result<Arc<Archive>, Status> {
        self.0.archive().map_err(convert::status)
    }
}

#[tonic::async_trait]
impl archive_server::Archive for ArchiveService {
    type MoveStream = Updates;
    type RestoreStream = Updates;
    type VerifyStream = Updates;
    type QueryStream = Updates;

    async fn r#move(&self, request: Request<pb::ArchiveMoveRequest>) -> Reply<Updates> {
        stream(self.archive()?.move_rows(request.into_inner()))
    }

    async fn restore(&self, request: Request<pb::ArchiveRestoreRequest>) -> Reply<Updates> {
        stream(self.archive()?.restore(request.into_inner()))
    }

    async fn verify(&self, request: Request<pb::ArchiveVerifyRequest>) -> Reply<Updates> {
        stream(self.archive()?.verify(request.into_inner()))
    }

    async fn query(&self, request: Request<pb::ArchiveQueryRequest>) -> Reply<Updates> {
        stream(self.archive()?.query(request.into_inner()))
    }

    async fn list(
        &self,
        request: Request<pb::ArchiveListRequest>,
    ) -> Reply<pb::ArchiveListResponse> {
        reply(self.archive()?.list(request.into_inner()).await)
    }

    async fn set_rule(
        &self,
        request: Request<pb::ArchiveRuleRequest>,
    ) -> Reply<pb::ArchiveRuleResponse> {
        let set = self.archive()?.set_rule(request.into_inner()).await;
        reply(set.map(|()| pb::ArchiveRuleResponse {}))
    }

    async fn accept(
        &self,
        request: Request<pb::ArchiveAcceptRequest>,
    ) -> Reply<pb::ArchiveAcceptResponse> {
        let accepted = self.archive()?.accept(request.into_inner()).await;
        reply(accepted.map(|()| pb::ArchiveAcceptResponse {}))
    }
}
