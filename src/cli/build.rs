use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, bail};

use super::output;
use crate::api::Source;
use crate::input::{self, manifest, ring_file};
use crate::placement;
use crate::ring::{Document, Ring};

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// A HashRing manifest in YAML or JSON, or - for standard input
    #[arg(short, long, value_name = "RING.yaml")]
    filename: PathBuf,
    /// The ring to move the least from
    #[arg(long, value_name = "OLD.json")]
    from: Option<PathBuf>,
    /// Which HashRing, if the file has several
    #[arg(long)]
    name: Option<String>,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let file = input::describe(&options.filename);
    let (name, settings) = manifest::read(&options.filename, options.name.as_deref())?;
    let Source::Members(members) = &settings.source else {
        bail!("{file}: spec.service: needs a cluster; list the servers in spec.members instead");
    };
    let previous = match &options.from {
        Some(path) => ring_file::read(path)?,
        None => Ring::new(Document::empty(&name, settings.scheme.clone()))?,
    };
    let target = placement::target(
        settings.request(members, &BTreeSet::new()),
        previous.document(),
    );
    let ring = target.and_then(|target| {
        placement::succeed(
            &previous,
            Document {
                name,
                pods: false,
                // What an operator knew of the running members is not true of a file.
                epoch: None,
                fencing: None,
                missing: Default::default(),
                ..target
            },
        )
    });
    output::print(&(ring.context(file)?.document().to_json() + "\n"))
}
