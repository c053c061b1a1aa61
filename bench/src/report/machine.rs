//! The machine that a report was made on.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Machine {
    pub os: String,
    pub arch: String,
    /// These three are known on Linux only.
    pub kernel: Option<String>,
    pub cpu: Option<String>,
    pub memory_gib: Option<f64>,
    pub cores: usize,
    /// `release` or `debug`.
    pub build: String,
}

impl Machine {
    /// A warning for the reader if other work takes every core. Ask before starting any of ours.
    pub fn busy_note(&self) -> Option<String> {
        let text = std::fs::read_to_string("/proc/loadavg").ok()?;
        // The minute's average lingers after a build, so tasks must also be waiting now.
        let fields: Vec<f64> = text.split([' ', '/']).map_while(|field| field.parse().ok()).collect();
        let (average, others_runnable) = (*fields.first()?, fields.get(3)? - 1.0);
        (average.min(others_runnable) >= self.cores as f64).then(|| {
            format!("The machine was busy (load average {average} on {} cores), which lifts every time.", self.cores)
        })
    }

    pub fn describe() -> Self {
        let read = |path| std::fs::read_to_string(path).ok();
        let field = |path, name: &str| {
            let text = read(path)?;
            Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().to_owned())
        };
        let memory_kib =
            field("/proc/meminfo", "MemTotal").and_then(|text| text.strip_suffix(" kB")?.parse::<f64>().ok());
        Self {
            os: std::env::consts::OS.to_owned(),
            arch: std::env::consts::ARCH.to_owned(),
            kernel: read("/proc/sys/kernel/osrelease").map(|release| release.trim().to_owned()),
            cpu: field("/proc/cpuinfo", "model name"),
            memory_gib: memory_kib.map(|kib| (kib / f64::from(1 << 20)).round()),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            build: if cfg!(debug_assertions) { "debug" } else { "release" }.to_owned(),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} cores of {}", self.cores, self.cpu.as_ref().unwrap_or(&self.arch))?;
        if let Some(gib) = self.memory_gib {
            write!(f, ", {gib} GiB")?;
        }
        write!(f, ", {}", self.os)?;
        if let Some(kernel) = &self.kernel {
            write!(f, " {kernel}")?;
        }
        write!(f, ", {} build", self.build)
    }
}
