//! The rig of containers: the Compose stack with its standby. Whoever runs the test takes it down.

use std::env;
use std::path::Path;

use fastrand::Rng;
use hmhybrid_scratch::free_port;
use hmhybrid_tests::Direct;
use tokio::process::Command;

use crate::clients::{Addresses, SCHEMA};
use crate::nemesis::{Fault, LEASE, Rig};

pub struct Containers {
    servers: [String; 2],
    postgres: String,
    network: String,
    /// Fixed, so that they outlast a restart: the two servers', then PostgreSQL's.
    ports: [u16; 3],
}

async fn docker(args: &[&str]) -> String {
    let output = Command::new("docker").args(args).output().await.unwrap();
    assert!(output.status.success(), "docker {args:?}: {output:?}");
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
        .trim()
        .to_owned()
}

impl Containers {
    pub async fn start() -> Containers {
        let project =
            env::var("COMPOSE_PROJECT_NAME").expect("scripts/compose-smoke names a project");
        let ports = [(); 3].map(|()| free_port().unwrap());
        let mut up =
            Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/compose-up"));
        for (name, port) in ["GRPC", "STANDBY", "PG"].into_iter().zip(ports) {
            up.env(format!("HMHYBRID_{name}_PORT"), port.to_string());
        }
        up.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."))
            .env("COMPOSE_PROFILES", "standby")
            .env("HMHYBRID_LEASE", format!("{LEASE:?}"))
            .envs([("HMHYBRID_FLUSH_INTERVAL", ""), ("HMHYBRID_MAX_LAG", "")]);
        assert!(up.status().await.unwrap().success());

        let of_project = format!("label=com.docker.compose.project={project}");
        let find = async |service: &str| {
            let of_service = format!("label=com.docker.compose.service={service}");
            docker(&[
                "ps",
                "--quiet",
                "--filter",
                &of_project,
                "--filter",
                &of_service,
            ])
            .await
        };
        let rig = Containers {
            servers: [find("server").await, find("standby").await],
            postgres: find("postgres").await,
            network: docker(&["network", "ls", "--quiet", "--filter", &of_project]).await,
            ports,
        };
        Direct::connect(&rig.addresses().database)
            .await
            .run(SCHEMA)
            .await;
        rig
    }
}

impl Rig for Containers {
    fn addresses(&self) -> Addresses {
        let password = env::var("HMHYBRID_APP_PASSWORD").unwrap_or("app".into());
        Addresses {
            grpc: [0, 1].map(|at| format!("127.0.0.1:{}", self.ports[at])),
            doors: Vec::new(),
            database: format!("postgres://app:{password}@127.0.0.1:{}/app", self.ports[2]),
        }
    }

    fn faults(&self) -> Vec<Fault> {
        Fault::COMMON.into()
    }

    async fn signal(&mut self, server: usize, signal: &str) {
        let command = match signal {
            "STOP" => "pause",
            "CONT" => "unpause",
            "TERM" => "stop",
            _ => "kill",
        };
        docker(&[command, &self.servers[server]]).await;
    }

    async fn revive(&mut self, server: usize) -> bool {
        let status = docker(&["wait", &self.servers[server]]).await;
        docker(&["start", &self.servers[server]]).await;
        status == "0"
    }

    async fn cut(&mut self, server: usize, _: &mut Rng) {
        docker(&[
            "network",
            "disconnect",
            &self.network,
            &self.servers[server],
        ])
        .await;
    }

    async fn mend(&mut self, server: usize) {
        docker(&["network", "connect", &self.network, &self.servers[server]]).await;
    }

    async fn crash_postgres(&mut self) {
        for command in ["kill", "wait", "start"] {
            docker(&[command, &self.postgres]).await;
        }
    }

    async fn special(&mut self, fault: Fault, _: usize, _: &mut Rng) {
        unreachable!("containers are not given {fault:?}");
    }

    async fn logs(&self) -> String {
        let tail = async |at: usize| docker(&["logs", "--tail", "40", &self.servers[at]]).await;
        format!("server:\n{}\nstandby:\n{}", tail(0).await, tail(1).await)
    }
}
