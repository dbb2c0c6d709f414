//! From a new socket to a session.
//!
//! Invariant: a client gets the role and database of `database_url` and no others, and only with
//! its password if it has one. So the door gives nobody rights that PostgreSQL would not.

use std::sync::Arc;

use bytes::{BufMut, Bytes};
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Connection;
use pgwire::messages::startup::{
    Authentication, BackendKeyData, NegotiateProtocolVersion, SecretKey,
};
use tokio::sync::Notify;

use super::{
    Interrupt, Porch, Service,
    client::Client,
    message::{HEADER_BYTES, Reader, violation},
    reply,
    scram::{MECHANISM, Verifier},
    session::Session,
};
use crate::{
    door::listener::Guest,
    limits::{GOODBYE_WAIT, LOGIN_WAIT, MAX_SMALL_MESSAGE_BYTES},
};

const CANCEL_REQUEST: i32 = 1234 << 16 | 5678;
const SSL_REQUEST: i32 = 1234 << 16 | 5679;
const GSS_REQUEST: i32 = 1234 << 16 | 5680;
const PROTOCOL_3_0: i32 = 3 << 16;

type Parameters = Vec<(String, String)>;

pub(super) async fn serve(guest: Guest, porch: Arc<Porch>) {
    let mut client = Client::new(guest);
    let service = porch.service.read().clone();
    let admitted = match client.socket.is_seated() {
        true => {
            tokio::time::timeout(LOGIN_WAIT, admit(&mut client, &porch, service.as_deref())).await
        }
        false => Ok(Err(turn_away(&mut client, &porch, service.as_deref()).await)),
    };
    let outcome = match (admitted, service) {
        (Ok(Ok(Some(conn))), Some(service)) => attend(&mut client, &service, conn).await,
        (Ok(outcome), _) => outcome.map(drop),
        (Err(_), _) => Err(Error::new(
            Code::CANCELED,
            "canceling authentication due to timeout",
        )),
    };
    if let Err(error) = outcome {
        reply::fatal(&mut client.out, &error);
    }
    let _ = tokio::time::timeout(GOODBYE_WAIT, client.send()).await;
}

/// Drivers show no error that comes before their greeting, and a cancel request needs no seat.
async fn turn_away(client: &mut Client, porch: &Porch, service: Option<&Service>) -> Error {
    let _ = tokio::time::timeout(GOODBYE_WAIT, greet(client, porch, service)).await;
    Error::new(
        Code::TOO_MANY_CONNECTIONS,
        "sorry, too many clients already",
    )
    .detail(format!("The setting max_clients is {}.", porch.max_clients))
}

async fn attend(client: &mut Client, service: &Service, conn: Connection) -> Result<()> {
    let secret = uuid::Uuid::new_v4().as_fields().0 as i32;
    let interrupt = Arc::new(Interrupt {
        secret,
        backend: conn.canceller(),
        waits: Notify::new(),
    });
    let process_id = interrupt.backend.process_id();
    reply::put(
        &mut client.out,
        BackendKeyData::new(process_id, SecretKey::I32(secret)),
    );
    service.interrupts.insert(process_id, interrupt.clone());
    let session = Session::new(service, client, conn, &interrupt);
    let mut cut = service.cut.subscribe();
    let outcome = tokio::select! {
        outcome = session.run(service.closing.subscribe()) => Some(outcome),
        () = async { drop(cut.wait_for(|cut| *cut).await) } => None,
    };
    service
        .interrupts
        .remove_if(&process_id, |_, known| Arc::ptr_eq(known, &interrupt));
    // What it had ready to send may rest on writes that will never be durable.
    outcome.unwrap_or_else(|| {
        client.out.clear();
        Ok(())
    })
}

/// The client's connection to PostgreSQL, or `None` if it only came to cancel.
async fn admit(
    client: &mut Client,
    porch: &Porch,
    service: Option<&Service>,
) -> Result<Option<Connection>> {
    let Some(parameters) = greet(client, porch, service).await? else {
        return Ok(None);
    };
    let service = service.ok_or_else(|| porch.station.phase().refusal())?;
    let given = |name: &str| {
        parameters
            .iter()
            .rfind(|(key, _)| key == name)
            .map(|(_, value)| value.as_str())
    };
    let user = given("user").unwrap_or_default();
    if user != service.config.user() {
        return Err(Error::new(
            Code::NOT_AUTHORIZED,
            format!("role \"{user}\" cannot log in through hmhybrid"),
        )
        .hint(
            "Log in as the role of the server's database_url, or connect to PostgreSQL directly.",
        ));
    }
    if let Some(verifier) = &service.verifier {
        let refusal = || {
            Error::new(
                Code::BAD_PASSWORD,
                format!("password authentication failed for user \"{user}\""),
            )
        };
        authenticate(client, verifier).await?.ok_or_else(refusal)?;
    }
    let database = given("database")
        .filter(|name| !name.is_empty())
        .unwrap_or(user);
    if database != service.config.database() {
        return Err(Error::new(
            Code::UNKNOWN_DATABASE,
            format!("database \"{database}\" is not served by hmhybrid"),
        )
        .hint(format!(
            "This server stands in front of \"{}\" alone.",
            service.config.database()
        )));
    }
    let is_off = |value: &str| ["false", "off", "no", "0"].contains(&&*value.to_ascii_lowercase());
    if given("replication").is_some_and(|value| !is_off(value)) {
        return Err(Error::new(
            Code::NOT_SUPPORTED,
            "replication does not go through hmhybrid",
        )
        .hint("Connect to PostgreSQL directly."));
    }
    service.engine.ready()?;

    let settings = parameters
        .iter()
        .filter(|(key, _)| key != "user" && key != "database");
    let config = settings.fold(service.config.clone(), |config, (key, value)| {
        match (key.as_str(), config.sqlx().get_options()) {
            ("options", Some(ours)) => config.with_setting(key, &format!("{ours} {value}")),
            _ => config.with_setting(key, value),
        }
    });
    let mut conn = Connection::connect_for_relay(&config).await?;
    reply::put(&mut client.out, Authentication::Ok);
    client.out.put(conn.take_asides());
    Ok(Some(conn))
}

async fn greet(
    client: &mut Client,
    porch: &Porch,
    service: Option<&Service>,
) -> Result<Option<Parameters>> {
    let mut tls_due = porch.tls.as_ref();
    loop {
        let packet = startup_packet(client).await?;
        let mut body = Reader(&packet[4..]);
        match body.i32()? {
            SSL_REQUEST if tls_due.is_some() => {
                // Someone on the way could have put it there, to pass for the client's.
                if !client.input.is_empty() {
                    return Err(violation("received unencrypted data after SSL request"));
                }
                client.out.put_u8(b'S');
                client.send().await?;
                let secured = client
                    .socket
                    .secure(tls_due.take().expect("just seen"))
                    .await;
                secured.map_err(|cause| violation(format!("the TLS handshake failed: {cause}")))?;
            }
            SSL_REQUEST | GSS_REQUEST => {
                client.out.put_u8(b'N');
                client.send().await?;
            }
            CANCEL_REQUEST => {
                let (process_id, secret) = (body.i32()?, body.i32()?);
                let target =
                    service.and_then(|service| Some(service.interrupts.get(&process_id)?.clone()));
                if let Some(target) = target.filter(|target| target.secret == secret) {
                    target.waits.notify_waiters();
                    target.backend.clone().cancel().await;
                }
                return Ok(None);
            }
            _ if tls_due.is_some() => {
                return Err(Error::new(
                    Code::NOT_AUTHORIZED,
                    "the server takes only TLS connections",
                )
                .hint("Connect with sslmode=verify-full."));
            }
            version if version >> 16 == PROTOCOL_3_0 >> 16 => {
                let mut parameters = Parameters::new();
                let mut text = || {
                    body.string()
                        .map(|bytes| String::from_utf8_lossy(bytes).into_owned())
                };
                while let Some(key) = Some(text()?).filter(|key| !key.is_empty()) {
                    parameters.push((key, text()?));
                }
                let unknown: Vec<String> = parameters
                    .extract_if(.., |(key, _)| key.starts_with("_pq_."))
                    .map(|(key, _)| key)
                    .collect();
                if version != PROTOCOL_3_0 || !unknown.is_empty() {
                    reply::put(
                        &mut client.out,
                        NegotiateProtocolVersion::new(PROTOCOL_3_0, unknown),
                    );
                }
                return Ok(Some(parameters));
            }
            version => {
                return Err(Error::new(
                    Code::NOT_SUPPORTED,
                    format!(
                        "unsupported frontend protocol {}.{}",
                        version >> 16,
                        version & 0xffff
                    ),
                ));
            }
        }
    }
}

async fn startup_packet(client: &mut Client) -> Result<Bytes> {
    loop {
        match client
            .input
            .first_chunk()
            .map(|length| u32::from_be_bytes(*length) as usize)
        {
            Some(length) if !(8..=MAX_SMALL_MESSAGE_BYTES).contains(&length) => {
                return Err(violation("invalid length of startup packet"));
            }
            Some(length) if length <= client.input.len() => {
                return Ok(client.input.split_to(length).freeze());
            }
            _ => client.read().await?,
        }
    }
}

/// `None` if the client has no right password.
async fn authenticate(client: &mut Client, verifier: &Verifier) -> Result<Option<()>> {
    let first = ask(client, Authentication::SASL(vec![MECHANISM.into()])).await?;
    let mut body = Reader(&first);
    let (mechanism, first) = (body.string()?, body.value()?.unwrap_or_default());
    let challenge = verifier
        .challenge(&String::from_utf8_lossy(first))
        .filter(|_| mechanism == MECHANISM.as_bytes());
    let challenge = challenge.ok_or_else(|| violation("malformed SCRAM message"))?;
    let last = ask(
        client,
        Authentication::SASLContinue(challenge.server_first.clone().into()),
    )
    .await?;
    let proof = verifier.verify(&challenge, &String::from_utf8_lossy(&last));
    Ok(proof.map(|proof| reply::put(&mut client.out, Authentication::SASLFinal(proof.into()))))
}

async fn ask(client: &mut Client, question: Authentication) -> Result<Bytes> {
    reply::put(&mut client.out, question);
    client.send().await?;
    while client.input.is_empty() {
        client.read().await?;
    }
    // Checked first, since only this kind of message is small.
    if client.input[0] != b'p' {
        return Err(violation("expected a SASL response"));
    }
    Ok(client.frame().await?.slice(HEADER_BYTES..))
}
