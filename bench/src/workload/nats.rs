//! A baseline for the keys workload: creates in a NATS key-value bucket, pipelined on one connection.
//!
//! It sends what NATS's own clients send for `create`, and straight to the bucket's leader.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use cornus_net::ConfigError;
use cornus_net::env::Task;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Notify, oneshot};

use super::fresh::{FreshKeys, VALUE_BYTES};
use super::{Attempt, Phases, Requests, Rng};

const CALL_WITHIN: Duration = Duration::from_secs(30);
const ONLY_IF_ABSENT: &str = "NATS/1.0\r\nNats-Expected-Last-Subject-Sequence: 0\r\n\r\n";
const NO_HEADERS: &str = "NATS/1.0\r\n\r\n";

pub(crate) struct Nats {
    leader: Connection,
    stream: String,
    fresh: FreshKeys,
}

impl Nats {
    /// Takes `nats://HOST:PORT,HOST:PORT`, and makes a bucket with a replica on each.
    pub(crate) async fn connect(url: &str) -> Result<Self> {
        let wrong = || ConfigError::new("the nats workload needs --backend nats://HOST:PORT,HOST:PORT");
        let servers = url.strip_prefix("nats://").filter(|servers| !servers.contains('@')).ok_or_else(wrong)?;
        let mut connections = Vec::new();
        for server in servers.trim_end_matches('/').split(',') {
            connections.push(Connection::open(server).await.with_context(|| format!("cannot reach NATS at {server}"))?);
        }
        let bucket = format!("bench{:08x}", rand::random::<u32>());
        let stream = format!("KV_{bucket}");
        let config = json!({
            "name": stream, "subjects": [format!("$KV.{bucket}.>")], "storage": "file",
            "num_replicas": connections.len(), "max_msgs_per_subject": 1, "discard": "new",
            "allow_rollup_hdrs": true, "deny_delete": true, "allow_direct": true,
        });
        let made = connections[0].manage(&format!("CREATE.{stream}"), config.to_string()).await?;
        let leader = connections.iter().position(|connection| made["cluster"]["leader"] == *connection.server);
        let fresh = FreshKeys::new(&format!("$KV.{bucket}."), VALUE_BYTES);
        Ok(Self { leader: connections.swap_remove(leader.unwrap_or(0)), stream, fresh })
    }

    pub(crate) async fn remove(&self) -> Result<()> {
        self.leader.manage(&format!("DELETE.{}", self.stream), String::new()).await.map(drop)
    }
}

impl Requests for Nats {
    type Request = ();

    fn draw(&self, _: u32, _: &mut Rng) {}

    async fn attempt(&self, _: u32, (): &()) -> Result<Attempt> {
        let answer = self.leader.request(&self.fresh.next(), ONLY_IF_ABSENT, &self.fresh.value).await?;
        ensure!(answer.starts_with(b"{\"stream\""), "NATS refused a write: {}", answer.escape_ascii());
        Ok(Attempt::Committed(Phases::default()))
    }
}

struct Connection {
    server: String,
    shared: Arc<Shared>,
    _task: Task,
}

#[derive(Default)]
struct Shared {
    inbox: String,
    state: Mutex<State>,
    has_output: Notify,
}

#[derive(Default)]
struct State {
    output: Vec<u8>,
    last_id: u64,
    waiting: HashMap<u64, oneshot::Sender<Vec<u8>>>,
}

impl Connection {
    async fn open(address: &str) -> Result<Self> {
        let socket = tokio::time::timeout(CALL_WITHIN, TcpStream::connect(address)).await??;
        socket.set_nodelay(true)?;
        let ((input, mut output), mut line) = (socket.into_split(), String::new());
        let mut input = BufReader::with_capacity(1 << 16, input);
        tokio::time::timeout(CALL_WITHIN, input.read_line(&mut line)).await??;
        let info: Value = serde_json::from_str(line.strip_prefix("INFO ").context("it is not a NATS server")?)?;
        let inbox = format!("_INBOX.{:016x}", rand::random::<u64>());
        let greeting = json!({"verbose": false, "headers": true, "no_responders": true});
        output.write_all(format!("CONNECT {greeting}\r\nSUB {inbox}.* 1\r\n").as_bytes()).await?;
        let shared = Arc::new(Shared { inbox, ..Shared::default() });
        let serving = shared.clone();
        let task = Task::spawn(async move {
            let _ = tokio::try_join!(serving.read(input), serving.write(output));
            serving.state.lock().waiting.clear();
        });
        Ok(Self { server: info["server_name"].as_str().unwrap_or_default().to_owned(), shared, _task: task })
    }

    async fn request(&self, subject: &str, headers: &str, payload: &[u8]) -> Result<Vec<u8>> {
        let (done, answer) = oneshot::channel();
        {
            let state = &mut *self.shared.state.lock();
            state.last_id += 1;
            state.waiting.insert(state.last_id, done);
            let (inbox, id, total) = (&self.shared.inbox, state.last_id, headers.len() + payload.len());
            let head = format!("HPUB {subject} {inbox}.{id} {} {total}\r\n{headers}", headers.len());
            [head.as_bytes(), payload, b"\r\n"].iter().for_each(|part| state.output.extend_from_slice(part));
        }
        self.shared.has_output.notify_one();
        tokio::time::timeout(CALL_WITHIN, answer).await.context("NATS does not answer")?.context("NATS has hung up")
    }

    async fn manage(&self, action: &str, request: String) -> Result<Value> {
        let answer = self.request(&format!("$JS.API.STREAM.{action}"), NO_HEADERS, request.as_bytes()).await?;
        match serde_json::from_slice::<Value>(&answer) {
            Ok(answer) if answer.get("error").is_none() => Ok(answer),
            _ => bail!("NATS refused {action}: {}", String::from_utf8_lossy(&answer).trim()),
        }
    }
}

impl Shared {
    async fn write(&self, mut socket: OwnedWriteHalf) -> Result<()> {
        loop {
            self.has_output.notified().await;
            let output = std::mem::take(&mut self.state.lock().output);
            socket.write_all(&output).await?;
        }
    }

    async fn read(&self, mut socket: BufReader<OwnedReadHalf>) -> Result<()> {
        let mut line = String::new();
        while socket.read_line(&mut line).await? > 0 {
            match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
                ["MSG" | "HMSG", subject, .., length] => {
                    let length = usize::from(length.parse::<u16>()?);
                    let mut payload = vec![0; length + 2];
                    socket.read_exact(&mut payload).await?;
                    let id = subject.rsplit('.').next().unwrap_or_default().parse()?;
                    self.state.lock().waiting.remove(&id).map(|waiter| waiter.send(payload));
                }
                ["PING"] => {
                    self.state.lock().output.extend_from_slice(b"PONG\r\n");
                    self.has_output.notify_one();
                }
                _ => {}
            }
            line.clear();
        }
        bail!("NATS has hung up")
    }
}
