//! What every node shows of its certificates and connections.

use std::sync::Arc;

use cornus_proto::Failure;

use super::{Observed, Page};
use crate::security::Trust;
use crate::stream::listener::Connections;

pub(super) struct WithPorts {
    pub(super) node: Arc<dyn Observed>,
    pub(super) trust: Option<Arc<Trust>>,
    pub(super) connections: Arc<Connections>,
}

impl WithPorts {
    /// Its open connections may still work, but a new caller would get nothing.
    fn check_trusted(&self) -> Result<(), Failure> {
        self.trust.as_ref().map_or(Ok(()), |trust| trust.check())
    }
}

impl Observed for WithPorts {
    fn service(&self) -> &'static str {
        self.node.service()
    }

    fn other_services(&self) -> &'static [&'static str] {
        self.node.other_services()
    }

    fn serving(&self) -> Result<(), Failure> {
        self.check_trusted()?;
        self.node.serving()
    }

    fn ready(&self) -> Result<(), Failure> {
        self.check_trusted()?;
        self.node.ready()
    }

    fn metrics(&self, page: &mut Page) {
        let connections = &self.connections;
        page.gauge("connections", "Accepted connections that are open", connections.count() as u64);
        page.gauge("connections_limit", "How many the limit on open files leaves room for", connections.most() as u64);
        page.total("connections_shed", "Connections closed or refused for want of room", connections.shed());
        if let Some(trust) = &self.trust {
            let expiries = trust.expiries().map(|(whose, at)| (vec![("certificate", whose.to_owned())], at));
            page.gauges("certificate_expiry_timestamp_seconds", "When the certificate in use expires", expiries);
        }
        self.node.metrics(page);
    }
}
