//! `cornus txn`: a transaction from the arguments, or one JSON line after another from standard input.

mod request;
mod session;

use std::io::{self, BufRead, Read};

use anyhow::{Context, bail};
use cornus_proto::limits;
use request::Request;
use session::{Answer, Outcome, Session};

use crate::exit::wrong_call;
use crate::options::Connection;
use crate::output;

/// The largest transaction, with room for JSON's escapes.
const LONGEST_LINE: usize = 4 * limits::TXN_BYTES;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    connection: Connection,
    /// Answer each JSON line of standard input with one on standard output
    #[arg(long, conflicts_with = "ops")]
    stdin: bool,
    /// Any number of: get KEY, put KEY VALUE, delete KEY, append KEY VALUE, add KEY DELTA, scan START END
    #[arg(value_name = "OP", required_unless_present = "stdin", allow_negative_numbers = true)]
    ops: Vec<String>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    if args.stdin {
        let (session, runtime) = (Session::new(args.connection.client()?), tokio::runtime::Handle::current());
        // On a thread of its own, so that links stay alive while either pipe makes us wait.
        return tokio::task::spawn_blocking(move || runtime.block_on(converse(session))).await?;
    }
    let request = Request::from_words(&args.ops).map_err(wrong_call)?;
    let answer = Session::new(args.connection.client()?).answer(request).await;
    let printed = print(&answer);
    match answer.outcome {
        Outcome::Aborted => bail!("aborted: {}", answer.reason.unwrap_or_default()),
        Outcome::Unknown => {
            bail!("the outcome is unknown; `cornus outcome {}` settles it", answer.id.unwrap_or_default())
        }
        Outcome::Committed | Outcome::Open => printed,
    }
}

async fn converse(mut session: Session) -> anyhow::Result<()> {
    let mut first_mistake = None;
    for number in 1u64.. {
        let line = read_line(&mut io::stdin().lock(), LONGEST_LINE).context("cannot read standard input")?;
        let request = match line {
            Line::End => break,
            Line::Whole(line) if line.trim_ascii().is_empty() => continue,
            Line::Whole(line) => Request::from_json(&line),
            Line::TooLong => Err(format!("it is longer than {LONGEST_LINE} bytes")),
        };
        print(&match request {
            Ok(request) => session.answer(request).await,
            Err(cause) => {
                let mistake = format!("line {number}: {cause}");
                first_mistake.get_or_insert_with(|| mistake.clone());
                session.abort(mistake).await
            }
        })?;
    }
    if session.abort(String::new()).await.id.is_some() {
        note!("warning: the input ended with a transaction open, which was rolled back");
    }
    first_mistake.map_or(Ok(()), |mistake| Err(wrong_call(mistake)))
}

fn print(answer: &Answer) -> anyhow::Result<()> {
    output::line(&serde_json::to_vec(answer)?)
}

#[derive(Debug, PartialEq)]
enum Line {
    Whole(Vec<u8>),
    /// It has been skipped.
    TooLong,
    End,
}

fn read_line(input: &mut impl BufRead, longest: usize) -> io::Result<Line> {
    let mut line = Vec::new();
    if input.by_ref().take(longest as u64 + 1).read_until(b'\n', &mut line)? == 0 {
        return Ok(Line::End);
    }
    if line.pop_if(|last| *last == b'\n').is_none() && line.len() > longest {
        input.skip_until(b'\n')?;
        return Ok(Line::TooLong);
    }
    Ok(Line::Whole(line))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_past_the_limit_is_skipped_whole() {
        let mut input = &b"1234\n123456789\nend"[..];
        let lines = [(); 4].map(|()| read_line(&mut input, 4).unwrap());
        assert_eq!(lines, [Line::Whole(b"1234".into()), Line::TooLong, Line::Whole(b"end".into()), Line::End]);
    }
}
