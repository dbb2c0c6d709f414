//! Runs the supervisor on this machine's own PostgreSQL binaries.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, fs, io};

use tokio::io::BufReader;
use tokio::process::Command;

use crate::supervisor::{SCRIPT, Supervisor};

const OLDEST_MAJOR_VERSION: u32 = 14;

/// Where packages put `<parent>/<prefix><version>/bin`. scripts/with-postgres has the same list.
const INSTALLATIONS: [(&str, &str); 6] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/opt/homebrew/opt", "postgresql"),
    ("/usr/local/opt", "postgresql"),
    ("/home/linuxbrew/.linuxbrew/opt", "postgresql"),
    ("/usr/local", "pgsql"),
];

pub(crate) fn launch(folder: Option<&Path>) -> io::Result<Supervisor> {
    let system_path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    let mut path = find_binaries()?.into_os_string();
    path.extend([":".into(), system_path]);

    let mut command = Command::new("/bin/sh");
    // PGDATA, PGPORT and their like describe some other cluster.
    command.env_clear().env("PATH", path).env("LC_ALL", "C");
    for name in ["TMPDIR", "LD_LIBRARY_PATH", "LOCPATH"] {
        command.envs(env::var_os(name).map(|value| (name, value)));
    }
    command.envs(folder.map(|folder| ("TMPDIR", folder)));
    if let Some((uid, gid)) = unprivileged_user()? {
        command.uid(uid).gid(gid);
    }
    let mut child = command
        .args(["-c", SCRIPT])
        .current_dir("/")
        // A signal to our process group must not kill the one process that cleans up.
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    Ok(Supervisor {
        input: Box::pin(child.stdin.take().expect("piped")),
        output: BufReader::new(Box::pin(child.stdout.take().expect("piped"))),
        ended: Box::pin(async move { drop(child.wait().await) }),
    })
}

pub(crate) fn chosen_folder() -> Option<PathBuf> {
    let folder = env::var_os("HMHYBRID_PG_BIN").filter(|folder| !folder.is_empty());
    folder.map(PathBuf::from)
}

fn find_binaries() -> io::Result<PathBuf> {
    if let Some(folder) = chosen_folder() {
        return match major_version(&folder) {
            Some(_) => folder.canonicalize(),
            None => Err(io::Error::other(format!(
                "HMHYBRID_PG_BIN is \"{}\", which holds no PostgreSQL {OLDEST_MAJOR_VERSION} or later",
                folder.display()
            ))),
        };
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let usable = |folder: &PathBuf| major_version(folder).is_some();
    let found = (env::split_paths(&path).find(usable))
        .or_else(|| {
            let folder = output_of("pg_config", &["--bindir"]);
            folder.map(PathBuf::from).filter(usable)
        })
        .or_else(newest_installation);
    let missing = || io::Error::other("PostgreSQL's server binaries were not found");
    found.ok_or_else(missing)?.canonicalize()
}

fn newest_installation() -> Option<PathBuf> {
    let folders = INSTALLATIONS.iter().flat_map(|(parent, prefix)| {
        let entries = fs::read_dir(parent).into_iter().flatten().flatten();
        entries
            .filter(move |entry| entry.file_name().to_string_lossy().starts_with(prefix))
            .map(|entry| entry.path().join("bin"))
    });
    let versions = folders.filter_map(|folder| Some((major_version(&folder)?, folder)));
    versions.max().map(|(_, folder)| folder)
}

/// `None` unless the folder holds a whole server that is new enough.
fn major_version(folder: &Path) -> Option<u32> {
    if !(folder.join("initdb").is_file() && folder.join("pg_ctl").is_file()) {
        return None;
    }
    // It prints "postgres (PostgreSQL) 15.4 ..." or "postgres (PostgreSQL) 18beta1".
    let banner = output_of(folder.join("postgres"), &["--version"])?;
    let mut numbers = banner.split(|c: char| !c.is_ascii_digit());
    let major = numbers.find_map(|digits| digits.parse().ok())?;
    (major >= OLDEST_MAJOR_VERSION).then_some(major)
}

/// Whom to run as, if we are root, which PostgreSQL refuses to be.
fn unprivileged_user() -> io::Result<Option<(u32, u32)>> {
    let id = |args: &[&str]| output_of("id", args)?.parse::<u32>().ok();
    if id(&["-u"]) != Some(0) {
        return Ok(None);
    }
    let mut users = ["postgres", "nobody"].into_iter();
    match users.find_map(|user| Some((id(&["-u", user])?, id(&["-g", user])?))) {
        None => Err(io::Error::other(
            "PostgreSQL does not run as root, and there is no user postgres or nobody",
        )),
        ids => Ok(ids),
    }
}

fn output_of(program: impl AsRef<Path>, args: &[&str]) -> Option<String> {
    let mut command = std::process::Command::new(program.as_ref());
    let output = command.args(args).output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    output.status.success().then(|| text.trim().to_owned())
}
