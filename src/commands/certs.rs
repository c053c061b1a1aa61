//! `cornus certs`: the cluster's authority, and the certificates that it signs.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, ensure};
use cornus_net::config::{Tls, check_name};
use cornus_net::security::{self, Holder, Kind, key_path};
use cornus_net::{Cluster, Node};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SanType,
};

use crate::exit::wrong_call;
use crate::options::{self, Config};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const AUTHORITY_DAYS: usize = 3650;
const CERTIFICATE_DAYS: usize = 730;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: Config,
    /// How long it is valid [default: 3650 for the authority, else 730]
    #[arg(long, global = true, value_name = "N", value_parser = options::within(1..=36500))]
    days: Option<usize>,
    /// Renew certificates that exist. An authority is never replaced
    #[arg(long, global = true)]
    replace: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make the authority, in the folder that [tls] names
    Authority,
    /// Make the certificates of these nodes, or of every node in the cluster file that has none
    Nodes { names: Vec<String> },
    /// Make a certificate that runs transactions, and uses named keys that begin with NAME/
    Client { name: String },
    /// Make a certificate that may also change the membership, take backups and measure
    Admin { name: String },
}

pub fn run(Args { config, days, replace, action }: Args) -> anyhow::Result<()> {
    let cluster = config.load_file()?;
    let tls = cluster.tls.as_ref().ok_or_else(|| wrong_call("the cluster file has no [tls] table; add one"))?;
    let signer = || Signer::open(&cluster, tls, days.unwrap_or(CERTIFICATE_DAYS), replace);
    let person = |kind: Kind, name: &str| {
        check_name(name)?;
        signer()?.issue(kind, name, Vec::new(), &tls.dir.join(format!("{}.{name}.crt", kind.name())))
    };
    match action {
        Action::Authority => make_authority(&cluster, tls, days.unwrap_or(AUTHORITY_DAYS)),
        Action::Client { name } => person(Kind::Client, &name),
        Action::Admin { name } => person(Kind::Admin, &name),
        Action::Nodes { names } => {
            let unknown = |name| wrong_call(format_args!("the cluster file has no node named {name:?}"));
            let named = names.iter().map(|name| cluster.node(name).ok_or_else(|| unknown(name)));
            let mut nodes = named.collect::<Result<Vec<_>, _>>()?;
            if names.is_empty() {
                nodes.extend(cluster.nodes().filter(|node| replace || !tls.node_path(&node.name).exists()));
            }
            if nodes.is_empty() {
                note!("every node has a certificate; --replace renews them");
            }
            let signer = signer()?;
            nodes.into_iter().try_for_each(|node| signer.issue_to_node(node))
        }
    }
}

fn make_authority(cluster: &Cluster, tls: &Tls, days: usize) -> anyhow::Result<()> {
    let path = tls.authority_path();
    for file in [&path, &key_path(&path)] {
        ensure!(!file.exists(), "{} exists, and an authority is never overwritten", file.display());
    }
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&tls.dir);
    made.with_context(|| format!("cannot make {}", tls.dir.display()))?;
    let key = KeyPair::generate()?;
    let certificate = authority(cluster, days)?.self_signed(&key)?;
    save(&path, &certificate.pem(), &key, false)
}

/// The same each time but for the dates, so that signing needs only the authority's key.
fn authority(cluster: &Cluster, days: usize) -> anyhow::Result<CertificateParams> {
    let mut params = subject(cluster, "Cornus authority", days)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(params)
}

fn subject(cluster: &Cluster, common_name: &str, days: usize) -> anyhow::Result<CertificateParams> {
    let now = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
    let mut params = CertificateParams::default();
    // From a day back, for machines whose clocks are behind.
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days as u32);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, cluster.name.as_str());
    params.distinguished_name.push(DnType::CommonName, common_name);
    Ok(params)
}

struct Signer<'a> {
    cluster: &'a Cluster,
    tls: &'a Tls,
    issuer: Issuer<'static, KeyPair>,
    days: usize,
    replace: bool,
}

impl<'a> Signer<'a> {
    fn open(cluster: &'a Cluster, tls: &'a Tls, days: usize, replace: bool) -> anyhow::Result<Self> {
        let path = key_path(&tls.authority_path());
        let pem = fs::read_to_string(&path)
            .with_context(|| format!("cannot read {}, which `cornus certs authority` makes", path.display()))?;
        let key = KeyPair::from_pem(&pem).map_err(|_| anyhow!("{} holds no key", path.display()))?;
        Ok(Self { cluster, tls, issuer: Issuer::new(authority(cluster, days)?, key), days, replace })
    }

    /// It also names the host of the node's address, for tools that check that.
    fn issue_to_node(&self, Node { name, address, .. }: &Node) -> anyhow::Result<()> {
        let kind = if self.cluster.compute_node(name).is_ok() { Kind::Compute } else { Kind::Storage };
        let host = address.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']).trim_end_matches('.');
        let hosts = CertificateParams::new([security::server_name(&self.cluster.name, name), host.to_owned()])?;
        self.issue(kind, name, hosts.subject_alt_names, &self.tls.node_path(name))
    }

    fn issue(&self, kind: Kind, name: &str, hosts: Vec<SanType>, path: &Path) -> anyhow::Result<()> {
        ensure!(self.replace || !path.exists(), "{} exists; --replace renews it", path.display());
        let holder = Holder { cluster: self.cluster.name.clone(), kind, name: name.to_owned() };
        let mut params = subject(self.cluster, name, self.days)?;
        params.subject_alt_names = [vec![SanType::URI(holder.to_string().try_into()?)], hosts].concat();
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.extended_key_usages.extend(kind.is_node().then_some(ExtendedKeyUsagePurpose::ServerAuth));
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?.pem();
        security::verify(self.cluster, self.tls, &certificate).map_err(|cause| {
            anyhow!("ca.key does not belong to this cluster's authority: a certificate signed with it {cause}")
        })?;
        save(path, &certificate, &key, true)
    }
}

/// Writes the pair, and prints the certificate's path.
fn save(path: &Path, certificate: &str, key: &KeyPair, replace: bool) -> anyhow::Result<()> {
    for (path, text, mode) in [(key_path(path), &*key.serialize_pem(), 0o600), (path.to_owned(), certificate, 0o644)] {
        write(&path, text, mode, replace).with_context(|| format!("cannot write {}", path.display()))?;
    }
    outln!("{}", path.display())
}

/// Always to a new file, so that a key never takes the mode of an older one.
fn write(path: &Path, text: &str, mode: u32, replace: bool) -> io::Result<()> {
    let new: PathBuf = if replace { path.with_added_extension(std::process::id().to_string()) } else { path.into() };
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&new)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(new, path)
}
