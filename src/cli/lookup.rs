use std::ffi::OsString;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, ensure};

use super::output::{Format, Output};
use crate::input::text;
use crate::process::cluster::ClusterOptions;
use crate::report::keys::Lookup;
use crate::ring::{MAX_KEY_BYTES, Ring};
use crate::view::reader;

#[derive(Debug, clap::Args)]
#[command(override_usage = "hashring lookup [OPTIONS] <NAME | --ring-file PATH> [KEY]...")]
pub(super) struct Options {
    /// The HashRing, unless --ring-file is given; then the keys. Without any, each line of standard input is one
    #[arg(value_name = "NAME, KEY")]
    words: Vec<OsString>,
    /// A ring.json, or its ConfigMap as kubectl prints it
    #[arg(long, value_name = "PATH")]
    ring_file: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterOptions,
}

pub(super) fn run(options: Options) -> anyhow::Result<()> {
    let mut words = options.words.into_iter().peekable();
    let name = words
        .next_if(|_| options.ring_file.is_none())
        .map(|name| name.to_string_lossy().into_owned());
    ensure!(
        words.peek().is_some() || options.ring_file.as_ref().is_none_or(|path| path != "-"),
        "standard input cannot hold both the ring and the keys; give the keys as arguments"
    );
    let ring = reader::ring_from(
        options.ring_file.as_deref(),
        name.as_deref(),
        &options.cluster,
    )?;
    ensure!(!ring.members().is_empty(), "the ring has no members yet");

    let mut printer = Printer {
        ring: &ring,
        format: options.output.format,
        out: BufWriter::new(std::io::stdout().lock()),
    };
    if words.peek().is_none() {
        printer.answer_lines(BufReader::new(std::io::stdin()))?;
    }
    words.try_for_each(|key| printer.answer(key.as_bytes()))?;
    Ok(printer.out.flush()?)
}

struct Printer<'a, W> {
    ring: &'a Ring,
    format: Format,
    out: W,
}

impl<W: Write> Printer<'_, W> {
    fn answer(&mut self, key: &[u8]) -> anyhow::Result<()> {
        ensure!(
            key.len() <= MAX_KEY_BYTES,
            "a key may have {MAX_KEY_BYTES} bytes at most"
        );
        if self.format == Format::Json {
            self.out.write_all(&serde_json::to_vec(&Lookup::of(
                self.ring,
                key,
                Default::default(),
            ))?)?;
        } else {
            self.out.write_all(key)?;
            self.ring
                .lookup(key)
                .iter()
                .try_for_each(|member| write!(self.out, "\t{}", member.name))?;
        }
        Ok(self.out.write_all(b"\n")?)
    }

    /// Keys are bytes, in whatever encoding they have; only a marked UTF-16 list is converted.
    fn answer_lines(&mut self, mut input: BufReader<impl Read>) -> anyhow::Result<()> {
        if !text::has_utf16_mark(input.fill_buf()?) {
            return self.answer_byte_lines(input);
        }
        let mut bytes = Vec::new();
        input.read_to_end(&mut bytes)?;
        self.answer_byte_lines(BufReader::new(
            text::decode(bytes).context("standard input")?.as_bytes(),
        ))
    }

    fn answer_byte_lines(&mut self, mut input: BufReader<impl Read>) -> anyhow::Result<()> {
        let mut line = Vec::new();
        for number in 1.. {
            // Someone who types keys, or sends them one at a time, is waiting for the answer.
            if input.buffer().is_empty() {
                self.out.flush()?;
            }
            line.clear();
            if input
                .by_ref()
                .take(MAX_KEY_BYTES as u64 + 8)
                .read_until(b'\n', &mut line)?
                == 0
            {
                break;
            }
            let key = line
                .strip_prefix(text::UTF8_MARK)
                .filter(|_| number == 1)
                .unwrap_or(&line);
            let key = key.strip_suffix(b"\n").unwrap_or(key);
            let key = key.strip_suffix(b"\r").unwrap_or(key);
            ensure!(
                !key.contains(&b'\r'),
                "standard input: line {number}: has a bare carriage return; end lines with LF or CRLF"
            );
            if !key.is_empty() {
                self.answer(key)
                    .with_context(|| format!("standard input: line {number}"))?;
            }
        }
        Ok(())
    }
}
