//! A client that sends raw messages, and shows each reply as a line of text.

use hmhybrid_tests::in_time;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::script::frames;

const PROTOCOL_3_0: u32 = 3 << 16;
const CANCEL_REQUEST: u32 = 1234 << 16 | 5678;

pub struct Wire {
    socket: BufReader<TcpStream>,
    address: String,
    /// The process id and secret, for a cancel request.
    pub key: Vec<u8>,
}

/// The address and database of a URL.
pub fn locate(url: &str) -> (&str, &str) {
    url.rsplit_once('@').unwrap().1.split_once('/').unwrap()
}

pub fn packet(code: u32, body: &[u8]) -> Vec<u8> {
    let length = body.len() as u32 + 8;
    [&length.to_be_bytes()[..], &code.to_be_bytes(), body].concat()
}

/// Leaves out what differs between two databases, and where in its source PostgreSQL failed.
fn show(tag: u8, mut body: Vec<u8>) -> String {
    match tag {
        b'E' | b'N' => {
            let fields = body.split(|&byte| byte == 0);
            let kept = |field: &&[u8]| field.first().is_some_and(|f| !b"FLR".contains(f));
            body = fields.filter(kept).collect::<Vec<_>>().join(&b'|');
        }
        b'A' => body[..4].fill(0),
        b'T' => {
            let mut at = 2;
            while let Some(length) = body[at..].iter().position(|&byte| byte == 0) {
                let table = &mut body[at + length + 1..][..4];
                let is_of_table = table != [0; 4];
                table.fill(is_of_table.into());
                at += length + 19;
            }
        }
        _ => {}
    }
    format!("{} {}", tag as char, body.escape_ascii())
}

pub fn has_error(replies: &[String], code: &str) -> bool {
    let is_it = |reply: &String| reply.starts_with('E') && reply.contains(&format!("|C{code}"));
    replies.iter().any(is_it)
}

impl Wire {
    pub async fn open(address: &str) -> Wire {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        Wire {
            socket: BufReader::new(socket),
            address: address.into(),
            key: Vec::new(),
        }
    }

    /// Returns the replies to the startup packet too. Later `settings` override earlier ones.
    pub async fn start(url: &str, settings: &[(&str, &str)]) -> (Wire, Vec<String>) {
        let (address, database) = locate(url);
        let mut wire = Wire::open(address).await;
        let usual = [("user", "app"), ("database", database)];
        let pairs = usual.iter().chain(settings);
        let body: String = pairs
            .map(|(key, value)| format!("{key}\0{value}\0"))
            .collect();
        wire.write(&packet(PROTOCOL_3_0, (body + "\0").as_bytes()))
            .await;
        let replies = wire.until_ready().await;
        (wire, replies)
    }

    pub async fn connect(url: &str) -> Wire {
        let (wire, replies) = Wire::start(url, &[]).await;
        assert_eq!(replies.last().unwrap(), "Z I", "{replies:?}");
        wire
    }

    pub async fn write(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).await.unwrap();
    }

    pub async fn send(&mut self, request: &str) {
        self.write(&frames(request).concat()).await;
    }

    /// `None` once the connection is closed.
    pub async fn reply(&mut self) -> Option<String> {
        let tag = in_time("a reply", self.socket.read_u8()).await.ok()?;
        let mut body = vec![0; self.socket.read_u32().await.ok()? as usize - 4];
        self.socket.read_exact(&mut body).await.ok()?;
        if tag == b'K' {
            self.key = std::mem::take(&mut body);
        }
        Some(show(tag, body))
    }

    /// Reads until `count` replies of these `tags` have come, or one of `last`.
    async fn read(&mut self, mut count: usize, tags: &str, last: &str) -> Vec<String> {
        let mut replies = Vec::new();
        while count > 0
            && let Some(reply) = self.reply().await
        {
            count -= usize::from(tags.contains(&reply[..1]));
            count *= usize::from(!last.contains(&reply[..1]));
            replies.push(reply);
        }
        replies
    }

    pub async fn until_ready(&mut self) -> Vec<String> {
        self.read(1, "Z", "").await
    }

    pub async fn ask(&mut self, request: &str) -> Vec<String> {
        let frames = frames(request);
        self.write(&frames.concat()).await;
        let count = |tags: &[u8]| frames.iter().filter(|f| tags.contains(&f[0])).count();
        match frames.last().unwrap()[0] {
            b'H' => self.read(count(b"PBDEC"), "123TnCsI", "EG").await,
            _ => self.read(count(b"QS").max(1), "Z", "G").await,
        }
    }

    /// The request must succeed.
    pub async fn run(&mut self, request: &str) -> Vec<String> {
        let replies = self.ask(request).await;
        assert!(!has_error(&replies, ""), "{request}: {replies:#?}");
        replies
    }

    /// Returns once the request has been acted on.
    pub async fn cancel(&self, key: &[u8]) {
        let mut other = Wire::open(&self.address).await;
        other.write(&packet(CANCEL_REQUEST, key)).await;
        assert_eq!(other.reply().await, None);
    }
}
