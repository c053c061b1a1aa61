//! What etcd and Bigtable share: gRPC calls with hand-written messages.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cornus_proto::{Failure, FailureKind};
use http::uri::PathAndQuery;
use prost::Message;
use tonic::client::Grpc;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use super::link::{Link, root_cause};
use super::target::TlsFiles;
use crate::Result;

/// It connects on first use, and again whenever the server stops answering pings.
pub(super) fn channel(address: &str, tls: Option<&TlsFiles>, link: &Link) -> Result<Channel> {
    let invalid = |error| Failure::invalid(format_args!("cannot use {address}: {}", root_cause(&error)));
    let scheme = if tls.is_some() { "https" } else { "http" };
    let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
        .map_err(invalid)?
        .connect_timeout(link.attempt() * 2)
        // etcd hangs up on a client that pings more often than every 5 s.
        .http2_keep_alive_interval(link.attempt() * 7)
        .keep_alive_timeout(link.attempt() * 4);
    if let Some(files) = tls {
        let authority = files.authority.clone().unwrap_or_else(system_authorities);
        let mut config = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority));
        if let Some((cert, key)) = &files.identity {
            config = config.identity(Identity::from_pem(cert, key));
        }
        endpoint = endpoint.tls_config(config).map_err(invalid)?;
    }
    Ok(endpoint.connect_lazy())
}

fn system_authorities() -> Vec<u8> {
    let pem =
        |der| format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", BASE64_STANDARD.encode(der));
    rustls_native_certs::load_native_certs().certs.iter().map(pem).collect::<String>().into()
}

/// Every message of the answer, which for a unary method is one.
pub(super) async fn call<Q, A>(
    channel: &Channel,
    method: &'static str,
    message: Q,
    headers: &[(&'static str, &str)],
) -> std::result::Result<Vec<A>, Status>
where
    Q: Message + 'static,
    A: Message + Default + 'static,
{
    let mut request = Request::new(message);
    for (name, value) in headers {
        let value = value.parse().map_err(|_| Status::invalid_argument(format!("the {name} header is malformed")))?;
        request.metadata_mut().insert(*name, value);
    }
    let mut client = Grpc::new(channel.clone()).max_decoding_message_size(cornus_proto::limits::MESSAGE_BYTES);
    client.ready().await.map_err(|error| Status::unavailable(root_cause(&error)))?;
    let response = client.server_streaming(request, PathAndQuery::from_static(method), ProstCodec::default()).await?;
    let (mut stream, mut answers) = (response.into_inner(), Vec::new());
    while let Some(answer) = stream.message().await? {
        answers.push(answer);
    }
    Ok(answers)
}

pub(super) fn failure(status: Status) -> Failure {
    let message = std::error::Error::source(&status).map_or_else(|| status.message().to_owned(), root_cause);
    match status.code() {
        Code::PermissionDenied | Code::Unauthenticated => Failure::new(FailureKind::Denied, message),
        Code::InvalidArgument | Code::NotFound | Code::FailedPrecondition | Code::OutOfRange | Code::Unimplemented => {
            Failure::invalid(message)
        }
        _ => Failure::unavailable(message),
    }
}
