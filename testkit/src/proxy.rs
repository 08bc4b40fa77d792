//! An HTTP proxy on loopback, which stands in for a network or a service that misbehaves.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

const KEPT_BODY_BYTES: usize = 4096;

/// What the proxy does with each request.
#[derive(Clone)]
pub enum Mode {
    Pass,
    Hang,
    HangUp,
    /// Answers by itself, with this status and body.
    Answer(u16, String),
    /// Passes each request on without this header, as a store that ignores it would see it.
    Without(&'static str),
    /// Passes each request on, and hangs up in place of the answer to those that begin so.
    LoseAnswerTo(&'static str),
}

/// A proxy that runs until the test's process ends.
pub struct Proxy {
    pub url: String,
    mode: Arc<Mutex<Mode>>,
    bodies: Arc<Mutex<Vec<String>>>,
}

impl Proxy {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("loopback is up");
        let proxy = Self {
            url: format!("http://{}", listener.local_addr().expect("it is bound")),
            mode: Arc::new(Mutex::new(Mode::Pass)),
            bodies: Arc::default(),
        };

        let mode = proxy.mode.clone();
        let bodies = proxy.bodies.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mode = mode.lock().unwrap().clone();
                let bodies = bodies.clone();
                std::thread::spawn(move || serve(client, port, mode, &bodies));
            }
        });
        proxy
    }

    pub fn set(&self, mode: Mode) {
        *self.mode.lock().unwrap() = mode;
    }

    /// The body of each request so far.
    pub fn bodies(&self) -> Vec<String> {
        self.bodies.lock().unwrap().clone()
    }
}

/// Serves one request and closes the connection, so that a new mode applies to the very next one.
fn serve(
    mut client: TcpStream,
    port: u16,
    mode: Mode,
    bodies: &Mutex<Vec<String>>,
) -> io::Result<()> {
    let mut reader = BufReader::new(client.try_clone()?);
    let mut head: Vec<String> = reader
        .by_ref()
        .lines()
        .map_while(|line| line.ok().filter(|line| !line.is_empty()))
        .collect();

    let length = |line: &String| {
        line.to_lowercase()
            .strip_prefix("content-length: ")?
            .parse()
            .ok()
    };
    let mut body = vec![0; head.iter().find_map(length).unwrap_or(0)];
    reader.read_exact(&mut body)?;
    let text = String::from_utf8_lossy(&body[..body.len().min(KEPT_BODY_BYTES)]);
    bodies.lock().unwrap().push(text.into_owned());

    if let Mode::Without(header) = mode {
        head.retain(|line| !line.to_lowercase().starts_with(header));
    }
    let pass_on = |mut answer: &mut dyn Write| {
        let mut server = TcpStream::connect(("127.0.0.1", port))?;
        write!(server, "{}\r\nconnection: close\r\n\r\n", head.join("\r\n"))?;
        server.write_all(&body)?;
        io::copy(&mut server, &mut answer).map(drop)
    };

    match mode {
        Mode::LoseAnswerTo(start) if head.concat().starts_with(start) => pass_on(&mut io::sink()),
        Mode::Pass | Mode::Without(_) | Mode::LoseAnswerTo(_) => pass_on(&mut client),
        // This ends when the client gives up.
        Mode::Hang => io::copy(&mut reader, &mut io::sink()).map(drop),
        Mode::HangUp => Ok(()),
        Mode::Answer(status, body) => {
            write!(
                client,
                "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            )
        }
    }
}
