//! How bytes reach a front end: the socket, the fast path for plain HTTP/1.1, and the bodies of
//! requests and answers.

mod authority;
pub mod bodies;
pub mod fast_path;
pub mod loopback;
pub mod request_body;
pub mod socket;
