//! The two ways a link begins: logging in, and asking to cancel.

use std::{fmt, io};

use fallible_iterator::FallibleIterator;
use hmhybrid_value::{Code, Error, Result};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use tokio::time::timeout;

use crate::config::Config;
use crate::event::{malformed, server_error, violation};
use crate::limits::{CONNECT_TIMEOUT, MAX_MESSAGE_BYTES};
use crate::link::Link;
use crate::socket::Peer;

const CHECK_ADDRESS: &str =
    "Check that PostgreSQL is running, and the host and port in the database URL.";

/// Cancels whatever its connection is running when the request arrives.
#[derive(Clone)]
pub struct Canceller {
    peer: Peer,
    process_id: i32,
    secret_key: i32,
}

impl Canceller {
    pub fn process_id(&self) -> i32 {
        self.process_id
    }

    /// Best effort: the protocol has no reply. A cancelled statement fails with 57014.
    pub async fn cancel(self) {
        let deliver = async {
            if let Ok(mut link) = Link::open(&self.peer.address, self.peer.tls.as_ref()).await {
                frontend::cancel_request(self.process_id, self.secret_key, &mut link.outgoing);
                // The server hangs up once it has signalled the session.
                let _ = link.receive().await;
            }
        };
        let _ = timeout(CONNECT_TIMEOUT, deliver).await;
    }
}

impl fmt::Debug for Canceller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Canceller(process {})", self.process_id)
    }
}

/// A link that is ready for its first query.
pub(crate) async fn connect(config: &Config, keep_asides: bool) -> Result<(Link, Canceller)> {
    let outcome = timeout(CONNECT_TIMEOUT, log_in(config, keep_asides)).await;
    let outcome = outcome.unwrap_or_else(|_| {
        let seconds = CONNECT_TIMEOUT.as_secs();
        Err(unreachable(format_args!("no answer in {seconds} s")))
    });
    outcome.map_err(|error| {
        with_way_out(error).context(format_args!("could not connect to PostgreSQL at {config}"))
    })
}

async fn log_in(config: &Config, keep_asides: bool) -> Result<(Link, Canceller)> {
    let link = Link::open(config.address(), config.tls()).await?;
    let may_do_without = link.peer.tls.as_ref().is_some_and(|tls| !tls.required);
    match greet(link, config, keep_asides).await {
        // pg_hba.conf may admit this user without TLS only.
        Err(error) if may_do_without && error.code == Code::NOT_AUTHORIZED => {
            let link = Link::open(config.address(), None).await?;
            greet(link, config, keep_asides).await.or(Err(error))
        }
        outcome => outcome,
    }
}

async fn greet(mut link: Link, config: &Config, keep_asides: bool) -> Result<(Link, Canceller)> {
    link.asides = keep_asides.then(Default::default);
    frontend::startup_message(config.startup_parameters(), &mut link.outgoing)
        .map_err(unsendable)?;
    authenticate(&mut link, config).await?;

    let mut canceller = Canceller {
        peer: link.peer.clone(),
        process_id: 0,
        secret_key: 0,
    };
    loop {
        match receive(&mut link).await? {
            Message::BackendKeyData(key) => {
                canceller.process_id = key.process_id();
                canceller.secret_key = key.secret_key();
            }
            Message::ReadyForQuery(_) => break,
            _ => return Err(out_of_turn()),
        }
    }
    link.max_message_bytes = MAX_MESSAGE_BYTES;
    Ok((link, canceller))
}

async fn authenticate(link: &mut Link, config: &Config) -> Result<()> {
    let password = || {
        config.password().map(str::as_bytes).ok_or_else(|| {
            Error::new(Code::CANNOT_CONNECT, "the server asks for a password")
                .hint("Give one in the database URL, in PGPASSWORD or in ~/.pgpass.")
        })
    };
    match receive(link).await? {
        Message::AuthenticationOk => return Ok(()),
        Message::AuthenticationCleartextPassword => {
            frontend::password_message(password()?, &mut link.outgoing).map_err(unsendable)?;
        }
        Message::AuthenticationMd5Password(body) => {
            let hash = md5_hash(config.user().as_bytes(), password()?, body.salt());
            frontend::password_message(hash.as_bytes(), &mut link.outgoing).map_err(unsendable)?;
        }
        Message::AuthenticationSasl(body)
            if (body.mechanisms().any(|name| Ok(name == SCRAM_SHA_256))).map_err(malformed)? =>
        {
            scram(link, password()?).await?;
        }
        _ => {
            let message = "the server asks for an unsupported kind of authentication";
            return Err(Error::new(Code::CANNOT_CONNECT, message)
                .hint("Allow scram-sha-256 for this user in pg_hba.conf."));
        }
    }
    match receive(link).await? {
        Message::AuthenticationOk => Ok(()),
        _ => Err(out_of_turn()),
    }
}

async fn scram(link: &mut Link, password: &[u8]) -> Result<()> {
    let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
    frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut link.outgoing)
        .map_err(unsendable)?;
    let Message::AuthenticationSaslContinue(challenge) = receive(link).await? else {
        return Err(out_of_turn());
    };
    scram.update(challenge.data()).map_err(malformed)?;
    frontend::sasl_response(scram.message(), &mut link.outgoing).map_err(unsendable)?;
    let Message::AuthenticationSaslFinal(proof) = receive(link).await? else {
        return Err(out_of_turn());
    };
    scram.finish(proof.data()).map_err(malformed)
}

/// The next message that matters. During start-up every error is final.
async fn receive(link: &mut Link) -> Result<Message> {
    loop {
        match link.receive().await? {
            Message::NoticeResponse(_) | Message::ParameterStatus(_) => {}
            Message::ErrorResponse(body) => return Err(server_error(&body)?),
            message => return Ok(message),
        }
    }
}

/// PostgreSQL's refusals come without hints, and a link that never worked was not lost.
fn with_way_out(error: Error) -> Error {
    let hint = match error.code.as_str() {
        "08P01" if error.message.contains("startup parameter") => {
            "Connect to PostgreSQL itself, not through a pooler."
        }
        "08006" | "08P01" => return unreachable(&error.message),
        _ if !error.hint.is_empty() => return error,
        "28P01" => "Check the user and password in the database URL.",
        "28000" => "Check the user in the database URL, and that pg_hba.conf admits it.",
        "3D000" => "Create the database, or correct its name in the database URL.",
        "42501" => "Grant the user what it lacks, or connect as another.",
        "53300" => "Close other connections, or raise the connection limit.",
        "57P03" => "Retry once PostgreSQL accepts connections.",
        _ => "Check the database URL, and look in PostgreSQL's log.",
    };
    error.hint(hint)
}

pub(crate) fn unreachable(cause: impl fmt::Display) -> Error {
    Error::new(Code::CANNOT_CONNECT, cause.to_string()).hint(CHECK_ADDRESS)
}

fn unsendable(cause: io::Error) -> Error {
    Error::new(Code::CANNOT_CONNECT, format!("invalid setting: {cause}"))
}

fn out_of_turn() -> Error {
    violation("an unexpected message during start-up")
}
