//! What the test modules share.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use cornus_bench::local::{LocalCluster, Spec};
use cornus_net::Cluster;
use rustix::process::{Pid, Signal, kill_process};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_cornus");

/// Only a broken build waits this long.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Three storage nodes and two partitions in a temporary folder.
pub fn spec() -> Spec {
    Spec::new(PROGRAM)
}

/// [`spec`] with short timers, for tests that wait them out and retry whatever they set off.
pub fn quick() -> Spec {
    let mut spec = spec();
    spec.timers.max_rtt = Duration::from_millis(100);
    spec
}

pub async fn start(spec: Spec) -> LocalCluster {
    LocalCluster::start(&spec).await.unwrap()
}

/// `cornus` with these arguments, and no cluster file from the environment.
pub fn cornus(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(arguments).env_remove("CORNUS_CONFIG").env_remove("CORNUS_LOG");
    command
}

/// `cornus` with these arguments, on a local cluster.
pub fn cornus_on(local: &LocalCluster, arguments: &[&str]) -> Command {
    let mut command = cornus(arguments);
    command.env("CORNUS_CONFIG", local.config_path());
    command
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub trait Run {
    fn run_with_input(&mut self, input: impl Into<Vec<u8>>) -> Ran;

    fn run(&mut self) -> Ran {
        self.run_with_input("")
    }
}

impl Run for Command {
    fn run_with_input(&mut self, input: impl Into<Vec<u8>>) -> Ran {
        let mut child = self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.into());
        std::thread::spawn(move || stdin.write_all(&input));
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ran { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }
}

impl Ran {
    /// Asserts success, and returns standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Asserts this exit status, and one line on standard error that holds `cause`.
    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> Self {
        assert_eq!(self.code, Some(code), "{self:#?}");
        assert!(self.stderr.lines().count() == 1 && self.stderr.contains(cause), "no {cause:?} in {self:#?}");
        self
    }
}

/// Polls until `check` gives a value.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check().await {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// A key that starts with `prefix` and lives on `partition`.
pub fn key_on(cluster: &Cluster, partition: u32, prefix: &str) -> String {
    (0..).map(|n| format!("{prefix}{n}")).find(|key| cluster.partition_of(key.as_bytes()) == partition).unwrap()
}

/// A command that runs beside the test, and is killed when dropped.
pub struct Background(pub Child);

impl Background {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// Waits for the next line of standard output.
    pub fn line(&mut self) -> String {
        let (stdout, mut line, mut byte) = (self.0.stdout.as_mut().unwrap(), Vec::new(), [0]);
        while stdout.read(&mut byte).unwrap() == 1 && byte != *b"\n" {
            line.extend(byte);
        }
        String::from_utf8(line).unwrap()
    }

    /// Sends a line and waits for the answer.
    pub fn ask(&mut self, line: &str) -> serde_json::Value {
        writeln!(self.0.stdin.as_mut().unwrap(), "{line}").unwrap();
        serde_json::from_str(&self.line()).unwrap()
    }

    pub fn interrupt(&self) {
        kill_process(Pid::from_child(&self.0), Signal::INT).unwrap();
    }

    pub fn pause(&self) {
        kill_process(Pid::from_child(&self.0), Signal::STOP).unwrap();
    }

    /// Closes its input, and waits for it to end.
    pub fn finish(mut self) -> Ran {
        drop(self.0.stdin.take());
        let stdout = std::io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        let stderr = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        Ran { code: self.0.wait().unwrap().code(), stdout, stderr }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
