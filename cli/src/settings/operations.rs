//! The settings for failover, access and observation.

use super::list::{PLAIN, Setting, address, duration, set, switch, word};
use crate::log::Format;

/// Splits at commas. The server checks them, since an error here would quote them.
fn tokens(text: &str) -> impl Iterator<Item = String> {
    let tokens = text.split(',').map(str::trim);
    tokens.filter(|token| !token.is_empty()).map(str::to_owned)
}

fn on_or_off(on: bool) -> String {
    if on { "on" } else { "off" }.into()
}

const SWITCH: Setting = Setting {
    value_name: "on|off",
    switch: true,
    ..PLAIN
};

pub static SETTINGS: &[Setting] = &[
    Setting {
        name: "group",
        value_name: "NAME",
        help: "The servers that take turns at one set of tables. A database can have several groups",
        default: Some(|_| "default".into()),
        offline: true,
        apply: |config, text, _| set(&mut config.server.group, Ok(Some(text.into()))),
        ..PLAIN
    },
    Setting {
        name: "standby",
        help: "Wait while another server leads the group. If off, fail instead",
        default: Some(|config| on_or_off(config.server.standby)),
        apply: |config, text, _| set(&mut config.server.standby, switch(text)),
        ..SWITCH
    },
    Setting {
        name: "idempotency_window",
        value_name: "DURATION",
        help: "How long an idempotency key is remembered",
        default: Some(|config| format!("{:?}", config.server.idempotency_window)),
        apply: |config, text, _| set(&mut config.server.idempotency_window, duration(text)),
        ..PLAIN
    },
    Setting {
        name: "http_listen",
        value_name: "ADDRESS",
        help: "Where to serve /healthz, /readyz, /metrics and the status page; without it, nowhere",
        apply: |config, text, _| set(&mut config.server.http_listen, address(text).map(Some)),
        ..PLAIN
    },
    Setting {
        name: "max_clients",
        value_name: "N",
        help: "The most connections to each of grpc_listen and pg_listen",
        default: Some(|config| config.server.max_clients.to_string()),
        apply: |config, text, _| {
            set(
                &mut config.server.max_clients,
                word(text, "Give a whole number, such as 500."),
            )
        },
        ..PLAIN
    },
    Setting {
        name: "tls_cert",
        value_name: "FILE",
        help: "A PEM certificate chain. With it and tls_key, every listener takes TLS alone",
        apply: |config, text, folder| {
            set(
                &mut config.server.access.tls_cert,
                Ok(Some(folder.join(text))),
            )
        },
        ..PLAIN
    },
    Setting {
        name: "tls_key",
        value_name: "FILE",
        help: "The certificate's private key, as PEM",
        apply: |config, text, folder| {
            set(
                &mut config.server.access.tls_key,
                Ok(Some(folder.join(text))),
            )
        },
        ..PLAIN
    },
    Setting {
        name: "app_token",
        value_name: "TOKENS",
        help: "Tokens that may run registered statements. Other users can see a flag, so prefer the variable",
        list: true,
        apply: |config, text, _| {
            config.server.access.app_tokens.extend(tokens(text));
            Ok(())
        },
        ..PLAIN
    },
    Setting {
        name: "admin_token",
        value_name: "TOKENS",
        help: "Tokens that may also register, archive, send SQL and see the status page",
        list: true,
        apply: |config, text, _| {
            config.server.access.admin_tokens.extend(tokens(text));
            Ok(())
        },
        ..PLAIN
    },
    Setting {
        name: "allow_unauthenticated",
        help: "Let a listener beyond loopback do without credentials",
        apply: |config, text, _| {
            set(
                &mut config.server.access.allow_unauthenticated,
                switch(text),
            )
        },
        ..SWITCH
    },
    Setting {
        name: "log_format",
        value_name: "text|json",
        help: "How log lines are written",
        default: Some(|_| "text".into()),
        offline: true,
        apply: |config, text, _| {
            set(
                &mut config.log_format,
                word::<Format>(text, "Use text or json."),
            )
        },
        ..PLAIN
    },
    Setting {
        name: "log_slow",
        value_name: "DURATION|off",
        help: "Log each request that takes this long",
        default: Some(|config| {
            config
                .server
                .log_slow
                .map_or("off".into(), |slow| format!("{slow:?}"))
        }),
        apply: |config, text, _| {
            let slow = if switch(text) == Ok(false) {
                Ok(None)
            } else {
                duration(text).map(Some)
            };
            set(&mut config.server.log_slow, slow)
        },
        ..PLAIN
    },
    Setting {
        name: "log_forwarded",
        help: "Log each statement that is forwarded, and why",
        apply: |config, text, _| set(&mut config.server.log_forwarded, switch(text)),
        ..SWITCH
    },
];
