//! A small HTTP server that speaks OpAMP on both transports, serves downloads and answers health checks.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use davit_supervisor::opamp::messages::{AgentToServer, ServerToAgent};
use davit_testkit::eventually;
use prost::Message;
use tokio_tungstenite::tungstenite::{self, WebSocket, handshake::derive_accept_key, protocol::Role};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    WebSocket,
    Http,
}

impl Transport {
    pub fn scheme(self) -> &'static str {
        if self == Self::Http { "http" } else { "ws" }
    }
}

/// Makes two tests of each function that takes a transport.
macro_rules! on_both_transports {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn websocket() {
                super::$test(crate::supervise::Transport::WebSocket);
            }

            #[test]
            fn http() {
                super::$test(crate::supervise::Transport::Http);
            }
        }
    )*};
}
pub(crate) use on_both_transports;

/// An OpAMP server, as one run of the supervisor sees it.
pub trait Line {
    fn endpoint(&self) -> String;
    /// Every message so far.
    fn heard(&self) -> Vec<AgentToServer>;
    /// Sends this once.
    fn say(&self, message: ServerToAgent);
    /// Sends this in every answer from now on, as a server does that keeps no record.
    fn repeat(&self, message: ServerToAgent);
}

/// Gives each run a line of its own, so that no late message of a killed run is taken for one of the next.
pub trait Peer: Sync {
    fn line(&self) -> Box<dyn Line>;
}

impl Peer for Transport {
    fn line(&self) -> Box<dyn Line> {
        Box::new(Mock::new(*self))
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub path: String,
    /// With lower-case names.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
    pub at: Instant,
}

type Route = Arc<dyn Fn(&Request, &mut TcpStream) -> io::Result<()> + Send + Sync>;

#[derive(Default)]
pub struct Shared {
    pub requests: Vec<Request>,
    pub heard: Vec<AgentToServer>,
    /// Encoded messages, each sent once.
    pub to_say: VecDeque<Vec<u8>>,
    /// Whole HTTP answers, each given to one OpAMP request in place of the real one.
    pub stand_ins: VecDeque<Vec<u8>>,
    /// While set, OpAMP connections are dropped.
    pub away: bool,
    pub closed_cleanly: bool,
    repeated: Vec<u8>,
    routes: BTreeMap<String, Route>,
    ended: bool,
}

#[derive(Clone)]
pub struct Mock {
    pub address: String,
    transport: Transport,
    shared: Arc<Mutex<Shared>>,
    _end: Arc<End>,
}

struct End(String, Arc<Mutex<Shared>>);

impl Drop for End {
    fn drop(&mut self) {
        if let Ok(mut shared) = self.1.lock() {
            shared.ended = true;
        }
        let _ = TcpStream::connect(&self.0);
    }
}

/// `headers` are whole lines.
pub fn answer(status: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!("HTTP/1.1 {status}\r\n{headers}Content-Length: {}\r\nConnection: close\r\n\r\n", body.len());
    [head.as_bytes(), body].concat()
}

impl Mock {
    pub fn new(transport: Transport) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let shared = Arc::<Mutex<Shared>>::default();
        let mock =
            Self { _end: Arc::new(End(address.clone(), shared.clone())), address, transport, shared: shared.clone() };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !shared.lock().unwrap().ended) {
                let shared = shared.clone();
                std::thread::spawn(move || serve(stream, &shared));
            }
        });
        mock
    }

    pub fn shared(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap()
    }

    /// Gives the route's URL.
    pub fn route(
        &self,
        path: &str,
        route: impl Fn(&Request, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> String {
        self.shared().routes.insert(path.to_owned(), Arc::new(route));
        format!("http://{}{path}", self.address)
    }

    pub fn requests(&self, path: &str) -> Vec<Request> {
        self.shared().requests.iter().filter(|request| request.path == path).cloned().collect()
    }

    /// Waits for the `count`th request for `path`.
    pub fn request(&self, path: &str, count: usize) -> Request {
        eventually(path, || self.requests(path).get(count - 1).cloned())
    }
}

impl Line for Mock {
    fn endpoint(&self) -> String {
        format!("{}://{}/v1/opamp", self.transport.scheme(), self.address)
    }

    fn heard(&self) -> Vec<AgentToServer> {
        self.shared().heard.clone()
    }

    fn say(&self, message: ServerToAgent) {
        self.shared().to_say.push_back(message.encode_to_vec());
    }

    fn repeat(&self, message: ServerToAgent) {
        self.shared().repeated = message.encode_to_vec();
    }
}

fn read_request(stream: &TcpStream) -> io::Result<Request> {
    let mut reader = BufReader::new(stream);
    let lines: Vec<String> = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let target = lines.first().and_then(|line| line.split(' ').nth(1)).ok_or(io::ErrorKind::UnexpectedEof)?;
    let headers = lines.iter().filter_map(|line| line.split_once(": "));
    let headers: BTreeMap<_, _> = headers.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
    let mut body = vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body)?;
    Ok(Request { path: target.split('?').next().unwrap().to_owned(), headers, body, at: Instant::now() })
}

fn serve(mut stream: TcpStream, shared: &Mutex<Shared>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let request = read_request(&stream)?;
    let mut state = shared.lock().unwrap();
    state.requests.push(request.clone());
    if request.path != "/v1/opamp" {
        let route = state.routes.get(&request.path).cloned();
        drop(state);
        return match route {
            Some(route) => route(&request, &mut stream),
            None => stream.write_all(&answer("404 Not Found", "", b"")),
        };
    }
    if state.away {
        return Ok(());
    }
    let reply = match (state.stand_ins.pop_front(), request.headers.get("sec-websocket-key")) {
        (Some(stand_in), _) => stand_in,
        (None, Some(key)) => {
            drop(state);
            let proof = derive_accept_key(key.as_bytes());
            write!(stream, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n")?;
            write!(stream, "Sec-WebSocket-Accept: {proof}\r\n\r\n")?;
            stream.set_read_timeout(Some(Duration::from_millis(20)))?;
            return converse(WebSocket::from_raw_socket(stream, Role::Server, None), shared).map_err(io::Error::other);
        }
        (None, None) => {
            state.heard.push(AgentToServer::decode(&request.body[..]).unwrap());
            let body = state.to_say.pop_front().unwrap_or_else(|| state.repeated.clone());
            answer("200 OK", "Content-Type: application/x-protobuf\r\n", &body)
        }
    };
    drop(state);
    stream.write_all(&reply)
}

fn converse(mut socket: WebSocket<TcpStream>, shared: &Mutex<Shared>) -> tungstenite::Result<()> {
    loop {
        let received = socket.read();
        let mut state = shared.lock().unwrap();
        if state.away || state.ended {
            return Ok(());
        }
        let reply = match received {
            Ok(tungstenite::Message::Binary(bytes)) => {
                assert_eq!(bytes[0], 0, "the header");
                state.heard.push(AgentToServer::decode(&bytes[1..]).unwrap());
                state.to_say.pop_front().or_else(|| Some(state.repeated.clone()))
            }
            Ok(other) => {
                state.closed_cleanly |= other.is_close();
                None
            }
            Err(tungstenite::Error::Io(cause))
                if matches!(cause.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) =>
            {
                state.to_say.pop_front()
            }
            Err(cause) => return Err(cause),
        };
        drop(state);
        if let Some(reply) = reply {
            socket.send([&[0], &reply[..]].concat().into())?;
        }
    }
}
