//! Where to connect, and as whom. sqlx reads the URL, so both drivers reach the same database.

use std::fmt;
use std::path::PathBuf;

use hmhybrid_value::{Code, Error, Result};
use percent_encoding::percent_decode_str;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

#[derive(Clone)]
pub struct Config {
    options: PgConnectOptions,
    password: Option<String>,
    address: Address,
    settings: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
pub(crate) enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl Config {
    /// Reads a `postgres://` URL. The `PG*` variables and `~/.pgpass` fill in what it leaves out.
    pub fn parse(url: &str) -> Result<Config> {
        check_shape(url)?;
        let options: PgConnectOptions = url.parse().map_err(|error| match error {
            sqlx::Error::Configuration(cause) => invalid_url(cause),
            other => invalid_url(other),
        })?;
        if !matches!(
            options.get_ssl_mode(),
            PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer
        ) {
            let message = "TLS to PostgreSQL is not supported";
            return Err(Error::new(Code::NOT_SUPPORTED, message)
                .detail("The sslmode in the database URL or in PGSSLMODE requires it.")
                .hint("Use sslmode=disable over a Unix socket, loopback or a TLS tunnel."));
        }

        // sqlx reveals the password and hostaddr only in a URL, and panics while building one
        // from an unusual user or host, so those are replaced first.
        let revealed = options.clone().username("u").socket("/s").to_url_lossy();
        let password = revealed
            .password()
            .map(|encoded| percent_decode_str(encoded).decode_utf8_lossy().into_owned());
        let hostaddr = revealed.query_pairs().find(|(key, _)| key == "hostaddr");

        let (host, port) = (options.get_host(), options.get_port());
        let socket_file = format!(".s.PGSQL.{port}");
        let address = match (options.get_socket(), hostaddr) {
            (Some(folder), _) => Address::Unix(folder.join(socket_file)),
            _ if host.starts_with('/') => Address::Unix(PathBuf::from(host).join(socket_file)),
            (None, Some((_, ip))) => Address::Tcp(ip.into_owned(), port),
            (None, None) => Address::Tcp(host.trim_matches(['[', ']']).to_owned(), port),
        };
        Ok(Config {
            options,
            password,
            address,
            settings: Vec::new(),
        })
    }

    /// Adds a start-up parameter. It overrides the URL's `options`, and `RESET` returns to it.
    pub fn with_setting(mut self, name: &str, value: &str) -> Config {
        self.settings.push((name.to_owned(), value.to_owned()));
        self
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
    fn required_tls_is_refused() {
        let error = Config::parse("postgres://localhost/shop?sslmode=require").unwrap_err();
        assert_eq!(error.code, Code::NOT_SUPPORTED);
    }
}
