//! The floor: one read and one write for each request, with no parsing and no runtime.

use std::io::{self, Read, Write};

use mio::event::Source;
use mio::net::{TcpListener, UnixListener};
use mio::{Events, Interest, Poll, Token};

const LISTENER: Token = Token(usize::MAX);

/// Serves until it is killed. An address is TCP's if it reads as one, and otherwise a socket's path.
pub fn serve(address: &str, body: &[u8]) -> io::Result<()> {
    let head = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n", body.len());
    let answer = [head.as_bytes(), body].concat();

    match address.parse() {
        Ok(address) => answer_forever(TcpListener::bind(address)?, &answer, |listener| {
            let (connection, _) = listener.accept()?;
            connection.set_nodelay(true)?;
            Ok(connection)
        }),
        Err(_) => answer_forever(UnixListener::bind(address)?, &answer, |listener| {
            Ok(listener.accept()?.0)
        }),
    }
}

/// The load writes each request at once, and waits for its answer. So one read is one request.
fn answer_forever<L: Source, C: Source + Read + Write>(
    mut listener: L,
    answer: &[u8],
    accept: fn(&L) -> io::Result<C>,
) -> io::Result<()> {
    let mut poll = Poll::new()?;
    poll.registry()
        .register(&mut listener, LISTENER, Interest::READABLE)?;
    println!("ready");

    let mut connections = Vec::new();
    let mut events = Events::with_capacity(64);
    let mut request = [0; 4096];
    loop {
        poll.poll(&mut events, None)?;
        for event in &events {
            if event.token() == LISTENER {
                while let Ok(mut connection) = accept(&listener) {
                    poll.registry().register(
                        &mut connection,
                        Token(connections.len()),
                        Interest::READABLE,
                    )?;
                    connections.push(connection);
                }
            } else if let Ok(1..) = connections[event.token().0].read(&mut request) {
                connections[event.token().0].write_all(answer)?;
            }
        }
    }
}
