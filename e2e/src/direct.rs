//! A client that speaks the operator's protocol itself, as an untrusted sidecar could.

use std::io::{BufRead, BufReader};
use std::process::{Child, ChildStdout, Command, Stdio};

use keyfold_core::KmsError;
use keyfold_core::formats::audit::ChainSecret;
use keyfold_core::leasing::handover::Party;
use keyfold_core::leasing::lease::Lease;
use keyfold_core::model::ids::ChainId;
use keyfold_proto::v1::key_service_client::KeyServiceClient;
use keyfold_proto::{from_status, v1};
use keyfold_testkit::from_base64;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use crate::{RELEASE_NAMESPACE, get};

/// Calls the operator's key service with any token, and with no sidecar in between.
pub struct DirectClient {
    forwarder: Child,
    /// Kept open, because kubectl ends when nobody can read what it prints.
    _output: BufReader<ChildStdout>,
    endpoint: Endpoint,
}

impl DirectClient {
    /// Reaches the operator through `kubectl port-forward`, which runs until this is dropped.
    pub fn through_port_forward() -> Self {
        let arguments = [
            "port-forward",
            "-n",
            RELEASE_NAMESPACE,
            "--address",
            "127.0.0.1",
            "service/keyfold",
            ":8443",
        ];
        let mut forwarder = Command::new("kubectl")
            .args(arguments)
            .stdout(Stdio::piped())
            .spawn()
            .expect("kubectl runs");

        let mut output = BufReader::new(forwarder.stdout.take().expect("it was piped"));
        let mut first_line = String::new();
        output
            .read_line(&mut first_line)
            .expect("kubectl names its port");
        let address = first_line
            .split(' ')
            .nth(2)
            .expect("Forwarding from ADDRESS");

        // The CA that the operator registers for its webhook also vouches for its key service.
        let webhooks = get("mutatingwebhookconfiguration keyfold");
        let authority = from_base64(&webhooks["webhooks"][0]["clientConfig"]["caBundle"]);
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(authority))
            .domain_name(format!("keyfold.{RELEASE_NAMESPACE}.svc"));
        let endpoint = Endpoint::from_shared(format!("https://{address}"))
            .and_then(|endpoint| endpoint.tls_config(tls));

        Self {
            forwarder,
            _output: output,
            endpoint: endpoint.expect("a valid endpoint"),
        }
    }

    /// Asks for a lease on a key, and unwraps the subkeys in it.
    pub fn lease(&self, token: Option<&str>, key: &str) -> Result<Lease, KmsError> {
        let party = Party::random();
        let request = v1::LeaseRequest {
            key: key.to_owned(),
            terms_only: false,
            public_key: party.public_key.clone(),
        };

        self.call(token, request, async |mut client, request| {
            client.lease(request).await
        })?
        .unwrap_as(party)
    }

    /// Has the operator itself carry out a request.
    pub fn execute(
        &self,
        token: &str,
        request: &keyfold_core::Request,
    ) -> Result<keyfold_core::Outcome, KmsError> {
        let item = v1::BatchItem {
            operation: Some(request.into()),
        };

        self.call(Some(token), item, async |mut client, request| {
            client.execute(request).await
        })?
        .try_into()
    }

    /// Asks for a signature of the first line of an audit chain. It shows `secret` to prove that
    /// the chain is its own.
    pub fn checkpoint(
        &self,
        token: &str,
        chain: ChainId,
        secret: &ChainSecret,
    ) -> Result<(), KmsError> {
        let chain_secret = secret.0.expose().to_vec();
        let request = v1::CheckpointRequest {
            takes_proof: true,
            chain: chain.to_string(),
            seq: 1,
            hash: vec![0; 32],
            chain_secret,
        };

        self.call(Some(token), request, async |mut client, request| {
            client.checkpoint(request).await
        })
        .map(drop)
    }

    #[tokio::main(flavor = "current_thread")]
    async fn call<M, T>(
        &self,
        token: Option<&str>,
        message: M,
        send: impl AsyncFnOnce(
            KeyServiceClient<Channel>,
            tonic::Request<M>,
        ) -> Result<tonic::Response<T>, tonic::Status>,
    ) -> Result<T, KmsError> {
        let mut request = tonic::Request::new(message);
        if let Some(token) = token {
            let bearer = format!("Bearer {}", token.trim());
            request
                .metadata_mut()
                .insert("authorization", bearer.parse().expect("a token is ASCII"));
        }

        let answer = send(KeyServiceClient::new(self.endpoint.connect_lazy()), request).await;
        answer
            .map(tonic::Response::into_inner)
            .map_err(|status| from_status(&status, "the operator"))
    }
}

impl Drop for DirectClient {
    fn drop(&mut self) {
        let _ = self.forwarder.kill().and_then(|()| self.forwarder.wait());
    }
}
