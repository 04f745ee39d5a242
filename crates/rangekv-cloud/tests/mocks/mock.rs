//! A web server whose answers a test writes byte for byte.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rangekv::{ArchiveFiles, Cancel, FileCall};
use rangekv_cloud::{S3, StaticHost};

use crate::support::{isolated, s3_settings};

#[derive(Clone, Debug)]
pub struct Request {
    /// How many requests came before it.
    pub number: usize,
    /// How many connections came before its own.
    pub connection: usize,
    pub head: String,
}

impl Request {
    /// The method and the path.
    pub fn action(&self) -> &str {
        self.head.split_once(" HTTP/").unwrap().0.split('?').next().unwrap()
    }

    pub fn query(&self, name: &str) -> Option<String> {
        let query = self.head.split(' ').nth(1)?.split_once('?')?.1;
        let mut pairs = url::form_urlencoded::parse(query.as_bytes());
        pairs.find(|pair| pair.0 == name).map(|pair| pair.1.into_owned())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|header| header.0.eq_ignore_ascii_case(name)).map(|header| header.1)
    }
}

pub struct Line {
    pub stream: BufReader<TcpStream>,
    /// What is still to be read of the request's body.
    pub unread_bytes: u64,
}

impl Line {
    /// Reads the request's body, and then answers. Each of `headers` ends with a line break.
    pub fn answer(&mut self, status: u16, headers: &str, body: &str) {
        self.take_body(u64::MAX);
        let length = body.len();
        self.send(format!(
            "HTTP/1.1 {status} X\r\nContent-Length: {length}\r\n{headers}\r\n{body}"
        ));
    }

    /// Answers with an error of S3.
    pub fn refuse(&mut self, status: u16, code: &str) {
        self.answer(status, "", &format!("<Error><Code>{code}</Code></Error>"));
    }

    pub fn take_body(&mut self, most_bytes: u64) {
        let bytes = most_bytes.min(self.unread_bytes);
        let _ = io::copy(&mut self.stream.by_ref().take(bytes), &mut io::sink());
        self.unread_bytes -= bytes;
    }

    /// Says whether the client is still there.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.stream.get_mut().write_all(bytes.as_ref()).is_ok()
    }

    pub fn close(&mut self) {
        let _ = self.stream.get_ref().shutdown(Shutdown::Both);
    }
}

pub struct Mock {
    pub address: SocketAddr,
    requests: Arc<Mutex<Vec<Request>>>,
    is_over: Arc<AtomicBool>,
}

impl Mock {
    pub fn new(handle: impl Fn(&Request, &mut Line) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let mock = Self { address, requests: Arc::default(), is_over: Arc::default() };
        let (requests, is_over) = (mock.requests.clone(), mock.is_over.clone());
        let handle = Arc::new(handle);
        thread::spawn(move || {
            let streams = listener.incoming().take_while(|_| !is_over.load(SeqCst));
            for (connection, stream) in streams.flatten().enumerate() {
                let (requests, handle) = (requests.clone(), handle.clone());
                thread::spawn(move || serve(stream, connection, &requests, &*handle));
            }
        });
        mock
    }

    /// One that always gives the same answer.
    pub fn answering(status: u16, headers: &'static str, body: &'static str) -> Self {
        Self::new(move |_, line| line.answer(status, headers, body))
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }

    pub fn s3(&self) -> S3 {
        S3::new("s3://bucket/notes", &s3_settings(&self.url())).unwrap()
    }

    pub fn host(&self) -> StaticHost {
        StaticHost::new(&format!("{}/notes", self.url()), &isolated()).unwrap()
    }

    pub fn both(&self) -> [Box<dyn ArchiveFiles>; 2] {
        [Box::new(self.s3()), Box::new(self.host())]
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn serve(
    stream: TcpStream,
    connection: usize,
    log: &Mutex<Vec<Request>>,
    handle: &dyn Fn(&Request, &mut Line),
) {
    stream.set_nodelay(true).unwrap();
    let mut line = Line { stream: BufReader::new(stream), unread_bytes: 0 };
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if !line.stream.read_line(&mut head).is_ok_and(|bytes| bytes > 0) {
                return;
            }
        }
        let mut log = log.lock().unwrap();
        let request = Request { number: log.len(), connection, head };
        log.push(request.clone());
        drop(log);
        line.unread_bytes = request.header("content-length").map_or(0, |it| it.parse().unwrap());
        handle(&request, &mut line);
        if line.unread_bytes > 0 {
            return;
        }
    }
}

pub fn within_ms(timeout_ms: u64) -> FileCall {
    FileCall::new(Duration::from_millis(timeout_ms), Cancel::new())
}

pub fn sleep_ms(pause_ms: u64) {
    thread::sleep(Duration::from_millis(pause_ms));
}
