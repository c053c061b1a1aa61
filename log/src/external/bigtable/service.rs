//! Reaches Bigtable, or its emulator, with Google's usual credentials.

use std::sync::Arc;

use cornus_proto::Failure;
use gcp_auth::{CustomServiceAccount, TokenProvider};
use prost::Message;
use tonic::Status;
use tonic::transport::Channel;

use crate::Result;
use crate::external::grpc;
use crate::external::link::root_cause;
use crate::external::target::{Target, TlsFiles};

const SCOPES: [&str; 2] =
    ["https://www.googleapis.com/auth/bigtable.data", "https://www.googleapis.com/auth/bigtable.admin.table"];

pub(super) struct Service {
    pub data: Channel,
    pub admin: Channel,
    /// The emulator wants none.
    tokens: Option<Arc<dyn TokenProvider>>,
}

impl Service {
    pub async fn new(target: &Target) -> Result<Self> {
        if let Some(emulator) = target.variables.get("BIGTABLE_EMULATOR_HOST") {
            let channel = grpc::channel(emulator, None, &target.link)?;
            return Ok(Self { data: channel.clone(), admin: channel, tokens: None });
        }
        let tokens = match target.variables.get("GOOGLE_APPLICATION_CREDENTIALS") {
            Some(path) => Arc::new(CustomServiceAccount::from_file(path).map_err(|_| {
                Failure::invalid("GOOGLE_APPLICATION_CREDENTIALS does not name a readable service account key")
            })?),
            None if target.location.has("credentials") => gcp_auth::provider().await.map_err(Failure::unavailable)?,
            None => {
                return Err(Failure::invalid(
                    "there are no Google credentials: set GOOGLE_APPLICATION_CREDENTIALS, or add ?credentials=instance \
                     to use the machine's identity",
                ));
            }
        };
        let channel = |host| grpc::channel(host, Some(&TlsFiles { authority: None, identity: None }), &target.link);
        let (data, admin) = (channel("bigtable.googleapis.com")?, channel("bigtableadmin.googleapis.com")?);
        Ok(Self { data, admin, tokens: Some(tokens) })
    }

    /// Google routes a call by `resource`, which repeats the request's own naming fields.
    pub async fn call<A: Message + Default + 'static>(
        &self,
        channel: &Channel,
        method: &'static str,
        resource: &str,
        request: impl Message + 'static,
    ) -> std::result::Result<Vec<A>, Status> {
        let (bearer, resource) = (self.bearer().await?, resource.replace('/', "%2F"));
        let mut headers = vec![("x-goog-request-params", resource.as_str())];
        headers.extend(bearer.as_deref().map(|bearer| ("authorization", bearer)));
        grpc::call(channel, method, request, &headers).await
    }

    async fn bearer(&self) -> std::result::Result<Option<String>, Status> {
        let Some(tokens) = &self.tokens else { return Ok(None) };
        let failed = |error| Status::unavailable(format!("no access token: {}", root_cause(&error)));
        Ok(Some(format!("Bearer {}", tokens.token(&SCOPES).await.map_err(failed)?.as_str())))
    }
}
