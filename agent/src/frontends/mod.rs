//! The protocols that clients speak. Each turns its requests into calls on the
//! [`Agent`](crate::Agent), and the results into its own answers.

pub mod aws;
pub mod grpc;
pub mod http;
pub mod kubernetes;

use self::aws::Aws;
use self::http::Http;
use crate::transport::fast_path::{Parsed, parse};

/// The length of the request at the start of `input`, if the fast path takes it in either protocol.
/// For fuzzing.
pub fn parse_fast_path_request(input: &[u8]) -> Option<usize> {
    match (parse::<Http>(input), parse::<Aws>(input)) {
        (Parsed::Whole { length, .. }, _) | (_, Parsed::Whole { length, .. }) => Some(length),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::fast_path::MAX_REQUEST_BYTES;

    #[test]
    fn only_a_request_with_one_plain_length_is_short() {
        let request =
            |line: &str, headers: &str| format!("{line}\r\nHost: a\r\n{headers}\r\n\r\n{{}}");

        // A plain request ends where its length says, and every prefix of it is incomplete.
        let plain = request(
            "POST /random HTTP/1.1",
            "Content-Length: 2\r\nConnection: Keep-Alive",
        );
        assert_eq!(
            parse_fast_path_request(format!("{plain}POST").as_bytes()),
            Some(plain.len())
        );
        assert!(
            (0..plain.len())
                .all(|cut| matches!(parse::<Http>(&plain.as_bytes()[..cut]), Parsed::Partial))
        );

        // Any other request line, length or header that asks more of HTTP is left to hyper.
        let lines = [
            "POST /random HTTP/1.0",
            "PUT /random HTTP/1.1",
            "POST /keys/a?/encrypt HTTP/1.1",
            "POST /open HTTP/1.1",
            "PRI * HTTP/2.0",
        ];
        let lengths = ["+2", "2, 2", "", "16384", "99999999999999999999"]
            .map(|length| format!("content-length: {length}"));
        let extras = [
            "Content-Length: 2",
            "Transfer-Encoding: chunked",
            "Expect: 100-continue",
            "Upgrade: h2c",
            "Connection: close",
        ];

        let headers = lengths
            .into_iter()
            .chain(extras.map(|extra| format!("content-length: 2\r\n{extra}")));
        let others = headers
            .chain(["a: b".to_owned()])
            .map(|headers| request("POST /random HTTP/1.1", &headers));
        for other in others.chain(lines.map(|line| request(line, "content-length: 2"))) {
            assert!(
                matches!(parse::<Http>(other.as_bytes()), Parsed::ForHyper),
                "{other}"
            );
        }

        // So is a head that is still incomplete at the limit on size.
        assert!(matches!(
            parse::<Http>(format!("POST /{}", "a".repeat(MAX_REQUEST_BYTES)).as_bytes()),
            Parsed::ForHyper
        ));
    }
}
pub mod vault;
