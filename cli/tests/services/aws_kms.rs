//! The protector `awsKms`, against moto's server. moto enforces no key state or policy, so a proxy
//! gives the errors that AWS documents.

use std::process::Command;

use keyfold_testkit::proxy::{Mode, Proxy};
use keyfold_testkit::server::{Server, free_port};
use keyfold_testkit::tokens::{refusal_to_start, tool};
use keyfold_testkit::wrapped::protected_by;
use keyfold_testkit::{Dev, assert_contains, aws_environment, eventually, project_file};
use serde_json::{Value, json};

use crate::protector::*;

pub const ROLE_DENIED: &str = "<ErrorResponse><Error><Code>AccessDenied</Code><Message>not trusted</Message></Error></ErrorResponse>";

pub struct Moto {
    pub port: u16,
    pub proxy: Proxy,
    pub key_arn: String,
    _server: Server,
}

impl Moto {
    /// Starts moto, and gives `dev` dummy credentials and no way to any other endpoint.
    pub fn start(dev: &mut Dev) -> Self {
        let port = free_port();
        let mut command = Command::new(project_file("target/venv/bin/moto_server"));
        let server = Server::start(aws_environment(&mut command).args([
            "-H",
            "127.0.0.1",
            "-p",
            &port.to_string(),
        ]));

        for (name, value) in keyfold_testkit::AWS_ENVIRONMENT {
            dev.environment.push((name, value.into()));
        }
        dev.environment.push((
            "AWS_ENDPOINT_URL",
            format!("http://127.0.0.1:{port}").into(),
        ));

        Self {
            port,
            proxy: Proxy::to(port),
            key_arn: new_key(dev, port),
            _server: server,
        }
    }

    pub fn answer_with(&self, code: &'static str) -> &'static str {
        self.proxy
            .set(Mode::Answer(400, json!({"__type": code}).to_string()));
        code
    }
}

pub fn new_key(dev: &Dev, port: u16) -> String {
    let aws = project_file("target/venv/bin/aws");
    let arguments = format!(
        "--endpoint-url http://127.0.0.1:{port} kms create-key --query KeyMetadata.Arn --output text"
    );
    let arguments: Vec<&str> = arguments.split(' ').collect();

    let arn = eventually("moto", || {
        tool(dev, aws.to_str().unwrap(), &arguments).result()
    });
    arn.trim().to_owned()
}

impl Outside for Moto {
    fn entry(&self) -> Value {
        json!({"name": NAME, "awsKms": {"keyArn": self.key_arn, "endpoint": self.proxy.url}})
    }

    fn fail(&mut self, _: &Dev, fault: Fault) -> &'static str {
        match fault {
            Fault::Slow => {
                self.proxy.set(Mode::Hang);
                "no answer within 3s"
            }
            Fault::Unreachable => {
                self.proxy.set(Mode::Answer(503, "<html>".to_owned()));
                "status 503"
            }
            Fault::Throttled => self.answer_with("ThrottlingException"),
            Fault::CredentialsExpired => self.answer_with("ExpiredTokenException"),
            Fault::Refusing => self.answer_with("DisabledException"),
        }
    }

    fn heal(&mut self, _: &Dev, _: Fault) {
        self.proxy.set(Mode::Pass);
    }
}

#[test]
fn it_behaves_under_each_fault() {
    let mut dev = new_dev();
    let mut moto = Moto::start(&mut dev);

    behaves_under_each_fault(&mut dev, &mut moto);
}

#[test]
fn it_assumes_a_role_and_takes_the_end_of_that_trust_for_a_refusal() {
    let mut dev = new_dev();
    let moto = Moto::start(&mut dev);
    let sts = Proxy::to(moto.port);
    dev.environment
        .push(("AWS_ENDPOINT_URL_STS", sts.url.clone().into()));

    let mut entry = moto.entry();
    entry["awsKms"]["roleArn"] = "arn:aws:iam::123456789012:role/keyfold".into();
    serves(&mut dev, &entry);

    sts.set(Mode::Answer(403, ROLE_DENIED.to_owned()));
    assert_contains(
        &refusal_to_start(&dev, &protected_by(&[&entry])),
        "refuses: STS denies the role",
    );
}

#[test]
fn a_strangers_root_is_refused() {
    let mut dev = new_dev();
    let moto = Moto::start(&mut dev);

    let mut strangers = moto.entry();
    strangers["awsKms"]["keyArn"] = new_key(&dev, moto.port).into();
    refuses_a_strangers_root(&mut dev, &moto.entry(), &strangers);
}
