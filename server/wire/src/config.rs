//! Where to connect, and as whom. sqlx reads the URL, so both drivers reach the same database.

use std::fmt;
use std::path::PathBuf;

use hmhybrid_value::{Code, Error, Result};
use percent_encoding::percent_decode_str;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::{Home, limits::MAX_HOSTS, tls::Tls};

#[derive(Clone)]
pub struct Config {
    options: PgConnectOptions,
    password: Option<String>,
    address: Address,
    tls: Option<Tls>,
    home: Home,
    settings: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
pub(crate) enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl Config {
    /// Reads a `postgres://` URL. The `PG*` variables and `~/.pgpass` fill in what it leaves out.
    /// Of several hosts, this takes the first.
    pub fn parse(url: &str) -> Result<Config> {
        Config::parse_all(url).map(|mut all| all.swap_remove(0))
    }

    /// One for each host, as in `postgres://app@one:5432,two:5432/shop`.
    pub fn parse_all(url: &str) -> Result<Vec<Config>> {
        check_shape(url)?;
        let start = url.find("://").map_or(0, |at| at + 3);
        let end = url[start..]
            .find(['/', '?', '#'])
            .map_or(url.len(), |at| start + at);
        let start = url[..end].rfind('@').map_or(start, |at| at + 1);
        let hosts = Vec::from_iter(url[start..end].split(','));
        if hosts.len() > MAX_HOSTS {
            return Err(invalid_url(format_args!("it has over {MAX_HOSTS} hosts")));
        }
        let one = |host: &&str| Config::parse_one(&[&url[..start], host, &url[end..]].concat());
        hosts.iter().map(one).collect()
    }

    fn parse_one(url: &str) -> Result<Config> {
        let options: PgConnectOptions = url.parse().map_err(|error| match error {
            sqlx::Error::Configuration(cause) => invalid_url(cause),
            other => invalid_url(other),
        })?;

        // sqlx reveals the password, hostaddr and files only in a URL, and panics while building one
        // from an unusual user or host, so those are replaced first.
        let revealed = options.clone().username("u").socket("/s").to_url_lossy();
        let password = revealed
            .password()
            .map(|encoded| percent_decode_str(encoded).decode_utf8_lossy().into_owned());
        let parameter = |name: &str| {
            let found = revealed.query_pairs().find(|(key, _)| key == name);
            found.map(|(_, value)| value.into_owned())
        };

        let (host, port) = (options.get_host(), options.get_port());
        let socket_file = format!(".s.PGSQL.{port}");
        let address = match (options.get_socket(), parameter("hostaddr")) {
            (Some(folder), _) => Address::Unix(folder.join(socket_file)),
            _ if host.starts_with('/') => Address::Unix(PathBuf::from(host).join(socket_file)),
            (None, Some(ip)) => Address::Tcp(ip, port),
            (None, None) => Address::Tcp(host.trim_matches(['[', ']']).to_owned(), port),
        };
        let (options, tls) = match address {
            Address::Unix(_) => (options.ssl_mode(PgSslMode::Disable), None),
            Address::Tcp(..) => Tls::configure(options, parameter)?,
        };
        Ok(Config {
            options,
            password,
            address,
            tls,
            home: Home::DEFAULT,
            settings: Vec::new(),
        })
    }

    /// Adds a start-up parameter. It overrides the URL's `options`, and `RESET` returns to it.
    pub fn with_setting(mut self, name: &str, value: &str) -> Config {
        self.settings.push((name.to_owned(), value.to_owned()));
        self
    }

    /// For the group whose state its connections are to use.
    pub fn with_home(self, home: Home) -> Config {
        Config { home, ..self }
    }

    pub fn home(&self) -> Home {
        self.home
    }

    /// For a server that has been found to do without TLS. sqlx would not fall back by itself.
    pub fn without_tls(mut self) -> Config {
        self.tls = None;
        self.options = self.options.ssl_mode(PgSslMode::Disable);
        self
    }

    pub(crate) fn tls(&self) -> Option<&Tls> {
        self.tls.as_ref()
    }

    /// The same database for sqlx, without the settings of [`Config::with_setting`].
    pub fn sqlx(&self) -> PgConnectOptions {
        self.options.clone()
    }

    pub(crate) fn address(&self) -> &Address {
        &self.address
    }

    pub fn user(&self) -> &str {
        self.options.get_username()
    }

    pub fn password(&self) -> Option<&str> {
        self.password.as_deref()
    }

    pub fn database(&self) -> &str {
        self.options.get_database().unwrap_or(self.user())
    }

    /// Of two parameters with one name, PostgreSQL takes the later.
    pub(crate) fn startup_parameters(&self) -> Vec<(&str, &str)> {
        let mut all = vec![("user", self.user()), ("database", self.database())];
        let application = self.options.get_application_name();
        all.extend(application.map(|name| ("application_name", name)));
        all.extend(self.options.get_options().map(|text| ("options", text)));
        all.push(("client_encoding", "UTF8"));
        all.extend(self.settings.iter().map(|(k, v)| (k.as_str(), v.as_str())));
        all
    }
}

/// Refuses what sqlx would misread.
fn check_shape(url: &str) -> Result<()> {
    let Some(("postgres" | "postgresql", rest)) = url.split_once("://") else {
        return Err(invalid_url("it does not start with postgres://"));
    };
    // A password cut short by one of these would end up in the database name, which is printed.
    let (authority, tail) = rest.split_once(['/', '?', '#']).unwrap_or((rest, ""));
    let before_values = tail.split('=').next().unwrap_or_default();
    if authority.contains(':') && before_values.contains('@') {
        return Err(invalid_url("an @ follows the host"));
    }
    Ok(())
}

fn invalid_url(cause: impl fmt::Display) -> Error {
    let message = format!("invalid database URL: {cause}");
    Error::new(Code::INVALID_PARAMETER, message).hint(
        "Write it as postgres://user:password@host:port/database, \
         with special characters percent-encoded.",
    )
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@", self.user())?;
        match self.options.get_socket() {
            Some(folder) => write!(f, "{}", folder.display())?,
            None => f.write_str(self.options.get_host())?,
        }
        write!(f, ":{}/{}", self.options.get_port(), self.database())
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Config({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn password_is_decoded_and_never_shown() {
        let config = Config::parse("postgres://a%2Fb:s3%40cret@[::1]:6000/shop").unwrap();
        assert_eq!(config.password(), Some("s3@cret"));
        assert!(matches!(config.address(), Address::Tcp(host, 6000) if host == "::1"));
        assert_eq!(format!("{config:?}"), "Config(a/b@[::1]:6000/shop)");
    }

    #[test]
    fn bad_urls_are_refused_without_their_password() {
        for url in [
            "app:s3cret@localhost/shop",
            "mysql://app:s3cret@localhost/shop",
            "postgres://app:s3cret@localhost:port/shop",
            "postgres://app:12/s3cret@localhost/shop",
            "postgres://app:s3cret@localhost/shop?sslmode=maybe",
        ] {
            let error = Config::parse(url).unwrap_err();
            assert_eq!(error.code, Code::INVALID_PARAMETER, "{url}");
            assert!(!format!("{error:?}").contains("s3cret"), "{error:?}");
        }
    }

    #[test]
    fn each_host_of_a_url_shares_the_rest() {
        let url = "postgres://app:a,b@one:6000,[::1],three/shop?application_name=x,y";
        let all = Config::parse_all(url).unwrap();
        let shown = Vec::from_iter(all.iter().map(Config::to_string));
        assert_eq!(
            shown,
            [
                "app@one:6000/shop",
                "app@[::1]:5432/shop",
                "app@three:5432/shop"
            ]
        );
        assert!(all.iter().all(|config| config.password() == Some("a,b")));
        let many = format!("postgres://{}/shop", ["h"; MAX_HOSTS + 1].join(","));
        assert!(
            Config::parse_all(&many)
                .unwrap_err()
                .message
                .contains("hosts")
        );
    }
}
