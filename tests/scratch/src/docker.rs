//! Runs the supervisor in a container.
//!
//! The container only idles, and the supervisor is a command attached to it. So PostgreSQL can
//! crash and restart while the published port stays, and when our end of the attachment closes,
//! the container stops and Docker removes it.

use std::collections::HashMap;
use std::time::Duration;
use std::{env, io};

use futures_util::StreamExt;
use testcontainers::bollard::Docker;
use testcontainers::bollard::exec::{CreateExecOptions, StartExecResults};
use testcontainers::bollard::models::{HostConfig, PortBinding};
use testcontainers::bollard::query_parameters::CreateImageOptions;
use testcontainers::core::client::docker_client_instance;
use testcontainers::core::{ContainerPort, WaitFor};
use testcontainers::runners::AsyncRunner;
use testcontainers::{GenericImage, ImageExt};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::time::{sleep, timeout};

use crate::supervisor::{SCRIPT, Supervisor};

pub(crate) const INNER_PORT: u16 = 5432;

const DEFAULT_IMAGE: &str = "postgres:17";
/// For a first answer from Docker, and from the registry. Short, as local binaries are waiting.
const PROBE_TIMEOUT: Duration = Duration::from_secs(4);
/// For each further step of a pull that has begun.
const PULL_STALL_TIMEOUT: Duration = Duration::from_secs(60);
const REMOVAL_POLL_INTERVAL: Duration = Duration::from_millis(50);
const OUTPUT_BUFFER_BYTES: usize = 16 << 10;
/// Docker's default of 64 MiB is too little for parallel queries.
const SHARED_MEMORY_BYTES: u64 = 256 << 20;

/// The container's first process. It gives up if no supervisor claims it within a minute.
const IDLE: &str = "trap exit TERM; echo idle; sleep 60 & wait; \
                    while [ -e /tmp/claimed ]; do sleep 3600 & wait; done";
const CLAIM: &str = r#": >/tmp/claimed; sh -c "$0"; kill 1"#;

/// Also returns the port published on loopback.
pub(crate) async fn launch() -> io::Result<(Supervisor, u16)> {
    let image = env::var("HMHYBRID_PG_IMAGE").ok();
    let image = image.filter(|image| !image.is_empty());
    let (name, tag) = split_tag(image.as_deref().unwrap_or(DEFAULT_IMAGE));
    let docker = docker_client_instance().await.map_err(io::Error::other)?;
    obtain_image(&docker, &format!("{name}:{tag}")).await?;

    let container = GenericImage::new(name, tag)
        .with_entrypoint("sh")
        .with_exposed_port(ContainerPort::Tcp(INNER_PORT))
        .with_wait_for(WaitFor::message_on_stdout("idle"))
        .with_cmd(["-c", IDLE])
        .with_user("postgres")
        // The image's volume, which is faster than its layered file system.
        .with_env_var("TMPDIR", "/var/lib/postgresql/data")
        .with_shm_size(SHARED_MEMORY_BYTES)
        .with_host_config_modifier(confine)
        .start()
        .await
        .map_err(io::Error::other)?;
    let port = container.get_host_port_ipv4(INNER_PORT).await;
    let port = port.map_err(io::Error::other)?;

    let options = CreateExecOptions {
        cmd: Some(vec!["sh", "-c", CLAIM, SCRIPT]),
        attach_stdin: Some(true),
        attach_stdout: Some(true),
        ..Default::default()
    };
    let exec = docker.create_exec(container.id(), options).await;
    let exec = exec.map_err(io::Error::other)?;
    let started = docker.start_exec(&exec.id, None).await;
    let StartExecResults::Attached { input, mut output } = started.map_err(io::Error::other)?
    else {
        return Err(io::Error::other("could not attach to the container"));
    };

    let (reader, mut writer) = tokio::io::duplex(OUTPUT_BUFFER_BYTES);
    tokio::spawn(async move {
        while let Some(Ok(chunk)) = output.next().await
            && writer.write_all(chunk.as_ref()).await.is_ok()
        {}
    });
    let ended = async move {
        let id = container.id().to_owned();
        // This fails if Docker has begun the removal itself.
        let _ = container.rm().await;
        while docker.inspect_container(&id, None).await.is_ok() {
            sleep(REMOVAL_POLL_INTERVAL).await;
        }
    };
    let supervisor = Supervisor {
        input,
        output: BufReader::new(Box::pin(reader)),
        ended: Box::pin(ended),
    };
    Ok((supervisor, port))
}

fn confine(host: &mut HostConfig) {
    let loopback = PortBinding {
        host_ip: Some("127.0.0.1".to_owned()),
        host_port: None,
    };
    let bindings = [(format!("{INNER_PORT}/tcp"), Some(vec![loopback]))];
    host.port_bindings = Some(HashMap::from(bindings));
    host.publish_all_ports = Some(false);
    host.auto_remove = Some(true);
}

/// Pulls here, since testcontainers cannot tell a slow download from a registry out of reach.
async fn obtain_image(docker: &Docker, image: &str) -> io::Result<()> {
    let answer = timeout(PROBE_TIMEOUT, docker.ping()).await;
    let answer = answer.map_err(|_| io::Error::other("the daemon does not answer"))?;
    answer.map_err(io::Error::other)?;
    if docker.inspect_image(image).await.is_ok() {
        return Ok(());
    }

    let failed = |cause: String| io::Error::other(format!("could not pull {image}: {cause}"));
    let options = CreateImageOptions {
        from_image: Some(image.to_owned()),
        ..Default::default()
    };
    let mut steps = docker.create_image(Some(options), None, None);
    let mut patience = PROBE_TIMEOUT;
    loop {
        match timeout(patience, steps.next()).await {
            Err(_) => return Err(failed(format!("no answer in {} s", patience.as_secs()))),
            Ok(Some(Err(cause))) => return Err(failed(cause.to_string())),
            Ok(None) => return Ok(()),
            Ok(Some(Ok(_))) if patience == PROBE_TIMEOUT => {
                eprintln!("Pulling {image}");
                patience = PULL_STALL_TIMEOUT;
            }
            Ok(Some(Ok(_))) => {}
        }
    }
}

/// A colon before the last slash belongs to a registry's port.
fn split_tag(image: &str) -> (&str, &str) {
    match image.rsplit_once(':') {
        Some((name, tag)) if !tag.contains('/') => (name, tag),
        _ => (image, "latest"),
    }
}
