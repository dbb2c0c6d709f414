//! Where objects are kept: a folder, or a bucket.
//!
//! Invariant: a write that has returned is durable, and a read that has returned matches the
//! catalog's checksum. No error holds a credential.

mod s3;

use std::path::{Component, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use hmhybrid_value::{Code, Error, Result};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use crate::catalog::Object;
use crate::fragment::{Fragment, decode};
use crate::settings::ArchiveSettings;

pub struct Store {
    /// An absolute path, or `s3://bucket/prefix`.
    pub location: String,
    objects: Arc<dyn ObjectStore>,
    prefix: Path,
    folder: Option<PathBuf>,
}

impl Store {
    /// Touches nothing: the folder is made by the first write.
    pub fn open(settings: &ArchiveSettings) -> Result<Store> {
        let store = match settings.store.split_once("://") {
            Some(("s3", place)) => s3::open(place, &settings.s3),
            None if !settings.store.is_empty() => Store::in_folder(&settings.store),
            _ => Err(invalid("it is neither a folder nor an s3:// URL")
                .hint("Give a folder's path, or s3://bucket/prefix.")),
        };
        store.map_err(|error| error.context("archive_store"))
    }

    fn in_folder(folder: &str) -> Result<Store> {
        let mut plain = PathBuf::new();
        for part in std::path::absolute(folder).map_err(invalid)?.components() {
            plain.push(part);
            if part == Component::ParentDir {
                plain = plain.canonicalize().map_err(invalid)?;
            }
        }
        Ok(Store {
            location: plain.display().to_string(),
            objects: Arc::new(LocalFileSystem::new().with_fsync(true)),
            prefix: Path::from_absolute_path(&plain).map_err(invalid)?,
            folder: Some(plain),
        })
    }

    fn path(&self, key: &str) -> Path {
        let parts = key.split('/').map(Into::into);
        self.prefix.parts().chain(parts).collect()
    }

    pub async fn write(&self, object: &Object, bytes: Bytes) -> Result<()> {
        let written = self
            .objects
            .put(&self.path(&object.key), bytes.into())
            .await;
        written.map(drop).map_err(|error| {
            let message = format!("could not write {}: {}", object.name(), cause(&error));
            Error::new(Code::IO_ERROR, message)
                .detail(format!("The store is {}.", self.location))
                .hint("Its rows stay in their table. Check archive_store, and the right to write there.")
        })
    }

    pub async fn read(&self, object: &Object) -> Result<Fragment> {
        let failed = |error| self.unreadable(object, &error);
        let found = self.objects.get(&self.path(&object.key)).await;
        let found = found.map_err(failed)?;
        if found.meta.size != object.bytes {
            let sizes = format!("it has {} bytes, not {}", found.meta.size, object.bytes);
            return Err(self.damaged(object, &sizes));
        }
        let bytes = found.bytes().await.map_err(failed)?;
        let expected = object.sha256.clone();
        let open = move || (checksum(&bytes) == expected).then(|| decode(bytes));
        match crate::off_thread(open).await? {
            Some(decoded) => decoded.map_err(|error| error.context(object.name())),
            None => Err(self.damaged(object, "its checksum differs")),
        }
    }

    /// Fails as a read would if the object is not there.
    pub async fn check_present(&self, object: &Object) -> Result<()> {
        let found = self.objects.head(&self.path(&object.key)).await;
        (found.map(drop)).map_err(|error| self.unreadable(object, &error))
    }

    pub async fn delete(&self, object: &Object) -> Result<()> {
        if let Some(folder) = &self.folder {
            // A write goes to this name first, and a kill can leave it there.
            let _ = tokio::fs::remove_file(folder.join(format!("{}#1", object.key))).await;
        }
        match self.objects.delete(&self.path(&object.key)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => {
                let message = format!("could not delete {}: {}", object.name(), cause(&error));
                Err(Error::new(Code::IO_ERROR, message))
            }
        }
    }

    fn unreadable(&self, object: &Object, error: &object_store::Error) -> Error {
        let (name, cause) = (object.name(), cause(error));
        let error = match error {
            object_store::Error::NotFound { .. } => {
                Error::new(Code::parse("58P01"), format!("{name} is missing")).hint(
                    "Check archive_store and its mounts, or put the object back from a backup.",
                )
            }
            _ if cause.contains("InvalidObjectState") => {
                let message = format!("{name} is in cold storage, and not yet restored");
                Error::new(Code::WRONG_STATE, message)
                    .hint("Have S3 restore the object, and retry once it has.")
            }
            _ => Error::new(Code::IO_ERROR, format!("could not read {name}: {cause}")),
        };
        error.detail(match object.store == self.location {
            true => format!("The store is {}.", self.location),
            false => format!(
                "The store is {}, but the object was written to {}.",
                self.location, object.store
            ),
        })
    }

    fn damaged(&self, object: &Object, how: &str) -> Error {
        Error::new(
            Code::CORRUPT,
            format!("{} is damaged: {how}", object.name()),
        )
        .detail(format!("The store is {}.", self.location))
        .hint("Put the object back from a backup.")
    }
}

pub fn checksum(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    let digits = digest.as_ref().iter().map(|byte| format!("{byte:02x}"));
    digits.collect()
}

/// The body of S3's reply can quote the request, with its key and token, so only its code is kept.
fn cause(error: &object_store::Error) -> String {
    let text = error.to_string();
    if let Some((_, reply)) = text.split_once("status code: ") {
        let status = reply.split(':').next().unwrap_or_default();
        let code = reply.split_once("<Code>").map_or("", |(_, rest)| rest);
        let code = code.split(|c: char| !c.is_ascii_alphabetic()).next();
        let answer = format!("the store answered {status} {}", code.unwrap_or_default());
        return answer.trim_end().to_owned();
    }
    if text.contains("error response") {
        return "the store answered with an error".into();
    }
    let first: &dyn std::error::Error = error;
    let chain = std::iter::successors(Some(first), |error| error.source());
    chain.last().map_or(text, ToString::to_string)
}

fn invalid(why: impl std::fmt::Display) -> Error {
    Error::new(Code::INVALID_PARAMETER, why.to_string())
}
