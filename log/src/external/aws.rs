//! The region, endpoints and credentials that S3 and DynamoDB take from `AWS_*` variables.

use cornus_proto::Failure;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, AwsAuthorizer, AwsCredentialProvider};
use object_store::client::HttpRequest;

use super::objects::{check_variable, failure, no_retries};
use super::target::Target;
use crate::Result;

pub(super) struct Aws {
    pub region: String,
    pub endpoint: String,
    service: &'static str,
    pub credentials: AwsCredentialProvider,
}

impl Aws {
    pub fn new(target: &Target, service: &'static str) -> Result<Self> {
        let variables = &target.variables;
        target.location.allow_only(&["create", "credentials"])?;
        let region = variables.any(&["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or("us-east-1").to_owned();
        let own_endpoint = format!("AWS_ENDPOINT_URL_{}", service.to_uppercase());
        let endpoint = match variables.any(&[&own_endpoint, "AWS_ENDPOINT_URL"]) {
            Some(endpoint) => endpoint.trim_end_matches('/').to_owned(),
            None => format!("https://{service}.{region}.amazonaws.com"),
        };
        Ok(Self { credentials: credentials(target, &region)?, region, endpoint, service })
    }

    pub async fn sign(&self, mut request: HttpRequest) -> Result<HttpRequest> {
        let credential = self.credentials.get_credential().await.map_err(failure)?;
        let authorizer = AwsAuthorizer::new(&credential, self.service, &self.region);
        authorizer.try_authorize(&mut request, None).map_err(Failure::invalid)?;
        Ok(request)
    }
}

fn credentials(target: &Target, region: &str) -> Result<AwsCredentialProvider> {
    use AmazonS3ConfigKey as Key;
    let variables = &target.variables;
    let all_set = |names: [&str; 2]| names.iter().all(|name| variables.get(name).is_some());
    let is_static = all_set(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]);
    // Left to itself, the client would dial the cloud's metadata address.
    if !is_static && !all_set(["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"]) && !target.location.has("credentials") {
        return Err(Failure::invalid(
            "there are no AWS credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add \
             ?credentials=instance to use the machine's role",
        ));
    }
    // The client hands out its credentials only once it is built, and that needs some bucket.
    let mut builder = AmazonS3Builder::new().with_bucket_name("unused").with_region(region).with_retry(no_retries());
    if is_static {
        builder = builder.with_client_options(object_store::ClientOptions::new().with_no_system_certificates(true));
    }
    for (name, value) in variables.with_prefix("AWS_") {
        check_variable(name, value)?;
        if let Ok(
            key @ (Key::AccessKeyId
            | Key::SecretAccessKey
            | Key::Token
            | Key::WebIdentityTokenFile
            | Key::RoleArn
            | Key::RoleSessionName
            | Key::ContainerCredentialsRelativeUri
            | Key::ContainerCredentialsFullUri
            | Key::ContainerAuthorizationTokenFile),
        ) = name.to_lowercase().parse()
        {
            builder = builder.with_config(key, value);
        }
    }
    Ok(builder.build().map_err(Failure::invalid)?.credentials().clone())
}
