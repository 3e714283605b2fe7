use super::Context;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(super) struct Options {}

pub(super) async fn start(_options: Options, _context: &mut Context) -> anyhow::Result<()> {
    Ok(())
}
