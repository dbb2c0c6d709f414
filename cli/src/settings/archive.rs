//! The settings of the archive.

use std::env;

use super::list::{PLAIN, Setting, duration, set, size};

pub static SETTINGS: &[Setting] = &[
    Setting {
        name: "archive_store",
        value_name: "FOLDER|URL",
        help: "Where archived rows are kept: a folder, or s3://bucket/prefix",
        default: Some(|config| config.server.archive.store.clone()),
        apply: |config, text, folder| {
            let archive = &mut config.server.archive;
            archive.store = match text.contains("://") || text.is_empty() {
                true => text.into(),
                false => folder.join(text).display().to_string(),
            };
            // Never flags, which other users can see.
            let secret = |name| env::var(name).ok().filter(|value| !value.is_empty());
            archive.s3.access_key_id = secret("AWS_ACCESS_KEY_ID");
            archive.s3.secret_access_key = secret("AWS_SECRET_ACCESS_KEY");
            archive.s3.session_token = secret("AWS_SESSION_TOKEN");
            Ok(())
        },
        ..PLAIN
    },
    Setting {
        name: "archive_device",
        value_name: "NAME|FILE",
        help: "The profile of what holds the store, such as s3 or lto, or a TOML file of your own",
        default: Some(|config| config.server.archive.device.clone()),
        apply: |config, text, folder| {
            let device = match text.contains(['/', '.']) {
                true => folder.join(text).display().to_string(),
                false => text.into(),
            };
            set(&mut config.server.archive.device, Ok(device))
        },
        ..PLAIN
    },
    Setting {
        name: "archive_cache",
        value_name: "SIZE",
        help: "How much of the archive may be staged in PostgreSQL",
        default: Some(|config| format!("{}GiB", config.server.archive.cache_bytes >> 30)),
        apply: |config, text, _| set(&mut config.server.archive.cache_bytes, size(text)),
        ..PLAIN
    },
    Setting {
        name: "archive_work",
        value_name: "SIZE",
        help: "How much one archive query may set aside in temporary tables",
        default: Some(|config| format!("{}GiB", config.server.archive.work_bytes >> 30)),
        apply: |config, text, _| set(&mut config.server.archive.work_bytes, size(text)),
        ..PLAIN
    },
    Setting {
        name: "archive_fragment_size",
        value_name: "SIZE",
        help: "The size of new fragments, uncompressed; without it, what suits the device",
        apply: |config, text, _| {
            set(
                &mut config.server.archive.fragment_bytes,
                size(text).map(Some),
            )
        },
        ..PLAIN
    },
    Setting {
        name: "archive_large_value",
        value_name: "SIZE",
        help: "Values of this size are archived apart from their rows",
        default: Some(|config| format!("{}MiB", config.server.archive.large_value_bytes >> 20)),
        apply: |config, text, _| set(&mut config.server.archive.large_value_bytes, size(text)),
        ..PLAIN
    },
    Setting {
        name: "archive_rule_interval",
        value_name: "DURATION",
        help: "How often each standing archive rule runs",
        default: Some(|config| format!("{:?}", config.server.archive.rule_interval)),
        apply: |config, text, _| set(&mut config.server.archive.rule_interval, duration(text)),
        ..PLAIN
    },
    Setting {
        name: "archive_s3_endpoint",
        value_name: "URL",
        help: "An S3 server other than Amazon's",
        apply: |config, text, _| {
            set(
                &mut config.server.archive.s3.endpoint,
                Ok(Some(text.into())),
            )
        },
        ..PLAIN
    },
    Setting {
        name: "archive_s3_region",
        value_name: "REGION",
        help: "The bucket's region",
        default: Some(|_| "us-east-1".into()),
        apply: |config, text, _| set(&mut config.server.archive.s3.region, Ok(Some(text.into()))),
        ..PLAIN
    },
    Setting {
        name: "archive_s3_credentials",
        value_name: "keys|role",
        help: "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the role of the machine or container",
        default: Some(|_| "keys".into()),
        apply: |config, text, _| {
            let use_role = match text.to_ascii_lowercase().as_str() {
                "keys" => Ok(false),
                "role" => Ok(true),
                _ => Err("Use keys or role. The keys themselves come from the environment.".into()),
            };
            set(&mut config.server.archive.s3.use_role, use_role)
        },
        ..PLAIN
    },
];
