//! Unchanged tools from conda-forge against `keyfold dev`. `make clients` installs and runs them.

mod aws;
mod transit;

use keyfold_testkit::server::free_port;
use keyfold_testkit::{AWS_ENVIRONMENT, Dev, project_file, shell};

const KEYFOLD: &str = env!("CARGO_BIN_EXE_keyfold");

/// Runs a script with the tools on its `PATH`. Whatever it sends to anything but loopback goes to a
/// proxy that is not there.
#[track_caller]
fn with_tools(dev: &Dev, variables: &[(&str, &str)], script: &str) -> String {
    let nowhere = format!("http://127.0.0.1:{}", free_port());
    let own = [
        ("HTTP_PROXY", &nowhere[..]),
        ("HTTPS_PROXY", &nowhere),
        ("NO_PROXY", "127.0.0.1"),
    ];

    let all = AWS_ENVIRONMENT.iter().chain(&own).chain(variables);
    let exports = String::from_iter(all.map(|(name, value)| {
        let lower = name.to_lowercase();
        format!("unset {lower}; export {name}='{value}'\n")
    }));
    let tools = project_file("target/tools");
    shell(
        dev,
        &format!(
            "{exports}unset TF_CLI_CONFIG_FILE; export HOME=$PWD PATH={}:$PATH\n{script}",
            tools.display()
        ),
    )
    .expect_success()
}
