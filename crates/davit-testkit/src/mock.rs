//! An HTTP server on a loopback socket whose replies, faulty ones included, come from a test's closure.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// Path and query, as sent.
    pub target: String,
    /// The names are in lower case.
    pub headers: Vec<(String, String)>,
    /// Shorter than announced if the client broke off.
    pub body: Vec<u8>,
    /// How many requests came before this one.
    pub number: usize,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// The start of the request's `Range`, or 0 if it has none.
    pub fn offset(&self) -> usize {
        self.header("range").map_or(0, |range| range["bytes=".len()..].trim_end_matches('-').parse().unwrap())
    }
}

/// How a reply goes wrong after the given number of body bytes.
#[derive(Clone, Copy)]
pub enum Fault {
    /// The connection closes.
    Cut(usize),
    /// Silent until the client hangs up.
    Stall(usize),
    /// A byte every 10 ms.
    Trickle(usize),
}

pub struct Reply {
    status: u16,
    headers: String,
    body: Vec<u8>,
    framed: bool,
    fault: Option<Fault>,
}

pub fn reply(status: u16, body: impl AsRef<[u8]>) -> Reply {
    Reply { status, headers: String::new(), body: body.as_ref().into(), framed: true, fault: None }
}

/// `content`, or the part of it that the request's `Range` asks for.
pub fn ranged(request: &Request, content: &[u8]) -> Reply {
    match (request.offset(), content.len()) {
        (0, _) => reply(200, content),
        (start, size) if start >= size => reply(416, "").header("Content-Range", format!("bytes */{size}")),
        (start, size) => {
            reply(206, &content[start..]).header("Content-Range", format!("bytes {start}-{}/{size}", size - 1))
        }
    }
}

impl Reply {
    #[must_use]
    pub fn header(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    #[must_use]
    pub fn fault(self, fault: Fault) -> Self {
        Self { fault: Some(fault), ..self }
    }

    /// Leaves out `Content-Length`, so the body ends with the connection.
    #[must_use]
    pub fn unframed(self) -> Self {
        Self { framed: false, ..self }
    }

    fn send(&self, to: &mut (impl Read + Write)) -> io::Result<()> {
        let length = if self.framed { format!("Content-Length: {}\r\n", self.body.len()) } else { String::new() };
        let head = format!("HTTP/1.1 {} -\r\nConnection: close\r\n{length}{}\r\n", self.status, self.headers);
        let intact = match self.fault {
            Some(Fault::Cut(intact) | Fault::Stall(intact) | Fault::Trickle(intact)) => intact.min(self.body.len()),
            None => self.body.len(),
        };
        to.write_all(&[head.as_bytes(), &self.body[..intact]].concat())?;
        to.flush()?;
        match self.fault {
            Some(Fault::Stall(_)) => to.read(&mut [0]).map(drop),
            Some(Fault::Trickle(_)) => self.body[intact..].iter().try_for_each(|byte| {
                std::thread::sleep(Duration::from_millis(10));
                to.write_all(&[*byte])
            }),
            _ => Ok(()),
        }
    }
}

pub struct Mock {
    /// `127.0.0.1:PORT`.
    pub address: String,
    requests: Arc<Mutex<Vec<Request>>>,
    stopped: Arc<AtomicBool>,
}

impl Mock {
    pub fn new(answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        Self::over(|socket| socket, answer)
    }

    /// Serves inside another protocol, such as TLS.
    pub fn over<S: Read + Write>(
        wrap_socket: impl Fn(TcpStream) -> S + Send + Sync + 'static,
        answer: impl Fn(&Request) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let mock = Self { address, requests: Arc::default(), stopped: Arc::default() };
        let requests = Arc::clone(&mock.requests);
        let stopped = Arc::clone(&mock.stopped);
        let serve = Arc::new(move |socket| {
            let mut stream = wrap_socket(socket);
            let Ok(Some(mut request)) = read_request(BufReader::new(&mut stream)) else {
                return stream.write_all(b"HTTP/1.1 400 -\r\n\r\n");
            };
            let mut requests = requests.lock().unwrap();
            request.number = requests.len();
            requests.push(request.clone());
            drop(requests);
            answer(&request).send(&mut stream)
        });
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !stopped.load(Ordering::SeqCst)) {
                let serve = Arc::clone(&serve);
                std::thread::spawn(move || serve(socket));
            }
        });
        mock
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }

    /// `METHOD TARGET` of each request so far.
    pub fn log(&self) -> Vec<String> {
        self.requests().iter().map(|request| format!("{} {}", request.method, request.target)).collect()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        // Wakes the accepting thread.
        let _ = TcpStream::connect(&self.address);
    }
}

/// Returns `None` if the client does not speak HTTP.
fn read_request(mut from: impl BufRead) -> io::Result<Option<Request>> {
    if !from.fill_buf()?.first().is_some_and(u8::is_ascii_uppercase) {
        return Ok(None);
    }
    let lines = from.by_ref().lines().take_while(|line| !matches!(line.as_deref(), Ok("")));
    let lines: Vec<String> = lines.collect::<io::Result<_>>()?;
    let [method, target, _] = lines[0].split(' ').collect::<Vec<_>>()[..] else { return Ok(None) };
    let headers = lines.iter().filter_map(|line| line.split_once(": "));
    let headers = headers.map(|(name, value)| (name.to_ascii_lowercase(), value.to_owned())).collect();
    let mut request = Request { method: method.into(), target: target.into(), headers, body: Vec::new(), number: 0 };
    let length = request.header("content-length").map_or(0, |length| length.parse().unwrap());
    from.take(length).read_to_end(&mut request.body)?;
    Ok(Some(request))
}
