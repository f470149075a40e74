//! One HTTP request and its response on a connection, which then closes.

use std::io;

use gfs_host::Buffer;
use gfs_host::net::Stream;
use percent_encoding::percent_decode_str;

const HEAD_BYTES_MAX: usize = 32 << 10;
const HEADERS_MAX: usize = 64;
/// The page runs no script and loads nothing, whatever a file's name says.
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

pub struct Request {
    pub method: String,
    pub path: String,
    query: String,
    /// The headers, with their names in lower case.
    headers: Vec<(String, String)>,
}

pub struct Response {
    pub status: &'static str,
    pub kind: &'static str,
    /// More headers, as whole lines.
    pub headers: String,
    pub body: String,
}

impl Request {
    /// `None` if it is not HTTP, or too large.
    pub async fn read(stream: &dyn Stream) -> io::Result<Option<Self>> {
        let mut head = Vec::new();
        while head.len() < HEAD_BYTES_MAX {
            let more = stream.receive(Buffer::with_capacity(4096), 4096).await?;
            head.extend_from_slice(&more);
            let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
            let mut parsed = httparse::Request::new(&mut headers);
            match parsed.parse(&head) {
                Ok(httparse::Status::Complete(_)) => return Ok(Self::of(&parsed)),
                Ok(httparse::Status::Partial) if !more.is_empty() => {}
                _ => break,
            }
        }
        Ok(None)
    }

    fn of(parsed: &httparse::Request<'_, '_>) -> Option<Self> {
        let (path, query) = parsed.path?.split_once('?').unwrap_or((parsed.path?, ""));
        let header = |it: &httparse::Header<'_>| {
            (it.name.to_lowercase(), String::from_utf8_lossy(it.value).into())
        };
        let headers = parsed.headers.iter().map(header).collect();
        Some(Self {
            method: parsed.method?.into(),
            path: path.into(),
            query: query.into(),
            headers,
        })
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|header| header.0 == name).map_or("", |header| &header.1)
    }

    pub fn parameter(&self, name: &str) -> Vec<u8> {
        percent_decode_str(value_among(&self.query, '&', name)).collect()
    }

    pub fn cookie(&self, name: &str) -> &str {
        value_among(self.header("cookie"), ';', name)
    }
}

fn value_among<'a>(pairs: &'a str, separator: char, name: &str) -> &'a str {
    let mut pairs = pairs.split(separator).filter_map(|pair| pair.trim().split_once('='));
    pairs.find(|pair| pair.0 == name).map_or("", |pair| pair.1)
}

impl Response {
    pub const OK: &str = "200 OK";

    pub fn text(status: &'static str, line: &str) -> Self {
        Self {
            status,
            kind: "text/plain; charset=utf-8",
            headers: String::new(),
            body: format!("{line}\n"),
        }
    }

    pub async fn send(self, stream: &dyn Stream, with_body: bool) -> io::Result<()> {
        let Self { status, kind, headers, body } = self;
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\n{headers}\
             Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\n\
             Referrer-Policy: no-referrer\r\nCache-Control: no-store\r\nConnection: close\r\n\r\n",
            body.len()
        );
        stream.send(vec![head.into(), if with_body { body } else { String::new() }.into()]).await
    }
}
