//! Opens a bucket. Errors quote no setting, since a secret may have been put in the wrong one.

use std::sync::Arc;

use hmhybrid_value::Result;
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{ClientOptions, RetryConfig};
use reqwest::Url;

use super::{Store, invalid};
use crate::limits::{STORE_RETRIES, STORE_WAIT};
use crate::settings::S3Settings;

/// `place` is what follows `s3://`.
pub fn open(place: &str, settings: &S3Settings) -> Result<Store> {
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    let prefix = Path::parse(prefix).ok().filter(|_| is_word(bucket));
    let prefix = prefix.ok_or_else(|| {
        invalid("the bucket or the prefix is not valid").hint("Write s3://bucket/prefix.")
    })?;
    let mut builder = with_credentials(settings)?.with_bucket_name(bucket);
    if let Some(region) = &settings.region {
        if !is_word(region) {
            return Err(invalid("the S3 region is not valid").hint("Give one such as eu-west-1."));
        }
        builder = builder.with_region(region);
    }
    let mut options = ClientOptions::new().with_timeout(STORE_WAIT);
    if let Some(endpoint) = &settings.endpoint {
        let url = Url::parse(endpoint).ok().filter(|url| {
            let is_bare = url.username().is_empty() && url.password().is_none();
            is_bare && url.query().is_none() && matches!(url.scheme(), "http" | "https")
        });
        let url = url.ok_or_else(|| {
            invalid("the S3 endpoint is not valid")
                .hint("Give http://host:port or https://host, without credentials.")
        })?;
        let is_plain = url.scheme() == "http";
        // Without TLS, a machine that has no certificates will do.
        options = options.with_allow_http(is_plain);
        options = options.with_no_system_certificates(is_plain && !settings.use_role);
        builder = builder.with_endpoint(url);
    }
    // This fails only if the process has chosen a provider already.
    let _ = hmhybrid_wire::cryptography().install_default();
    let retry = RetryConfig {
        max_retries: STORE_RETRIES,
        ..RetryConfig::default()
    };
    let objects = builder.with_client_options(options).with_retry(retry);
    let objects = objects
        .build()
        .map_err(|error| invalid(format!("could not set up S3: {}", super::cause(&error))))?;
    let location = format!("s3://{bucket}/{prefix}");
    Ok(Store {
        location: location.trim_end_matches('/').to_owned(),
        objects: Arc::new(objects),
        prefix,
        folder: None,
    })
}

/// Left without keys, the builder would ask the instance metadata address for some.
fn with_credentials(settings: &S3Settings) -> Result<AmazonS3Builder> {
    if settings.use_role {
        return Ok(AmazonS3Builder::from_env());
    }
    let (Some(id), Some(secret)) = (&settings.access_key_id, &settings.secret_access_key) else {
        return Err(invalid("there are no credentials for S3").hint(
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or set archive_s3_credentials to \
             role to use the machine's.",
        ));
    };
    // They go into headers, and the signer panics on what cannot.
    let mut sent = settings.session_token.iter().chain([id]);
    if !sent.all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
        let message = "the S3 access key or session token has a space or an unusual character";
        return Err(invalid(message).hint("Copy it again."));
    }
    let builder = AmazonS3Builder::new().with_access_key_id(id);
    let builder = builder.with_secret_access_key(secret);
    Ok(match &settings.session_token {
        Some(token) => builder.with_token(token),
        None => builder,
    })
}

fn is_word(text: &str) -> bool {
    let fits = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '.' | '_');
    !text.is_empty() && text.chars().all(fits)
}
