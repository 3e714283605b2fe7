//! A summary as text.

mod facts;
mod fold;
mod line;
mod members;

use std::io::IsTerminal;

use terminal_size::{Height, Width, terminal_size_of};

use crate::report::Summary;
use line::Line;

/// A table that is longer than this is folded, unless it is asked for in full.
const PAGE_ROWS: usize = 64;
const PIPE_COLUMNS: usize = 100;

const HOME: &str = "\x1b[H";
const ERASE_LINE: &str = "\x1b[2K";
const ERASE_BELOW: &str = "\x1b[J";
const WRAP_OFF: &str = "\x1b[?7l";
const WRAP_ON: &str = "\x1b[?7h";

/// Standard output, as it is now.
#[derive(Clone, Copy)]
pub(crate) struct Terminal {
    /// Otherwise there is no escape sequence, and bars are ASCII.
    styled: bool,
    columns: usize,
    rows: usize,
}

impl Terminal {
    pub(crate) fn detect() -> Self {
        let stdout = std::io::stdout();
        let variable = |name| std::env::var_os(name).unwrap_or_default();
        let (columns, rows) = match terminal_size_of(&stdout) {
            Some((Width(columns), Height(rows))) => (columns.into(), rows.into()),
            None => (PIPE_COLUMNS, PAGE_ROWS),
        };
        Self {
            styled: stdout.is_terminal()
                && variable("NO_COLOR").is_empty()
                && variable("TERM") != "dumb",
            columns,
            rows,
        }
    }

    pub(crate) fn is_styled(self) -> bool {
        self.styled
    }

    /// Text to print once.
    pub(crate) fn page(self, summary: &Summary, all: bool) -> String {
        let mut lines = facts::lines(summary, self.columns);
        let rows = if all { usize::MAX } else { PAGE_ROWS };
        lines.extend(members::lines(summary, self, rows));
        let text = |line: &Line| line.render(self.styled) + "\n";
        lines.iter().map(text).collect()
    }

    /// Scrolls what is on the screen into the scrollback, for frames to draw over.
    pub(crate) fn blank_screen(self) -> String {
        "\n".repeat(self.rows)
    }

    /// Text that replaces the screen. It leaves no mode set, so an interrupt needs no clean-up.
    pub(crate) fn frame(self, summary: &Summary) -> String {
        // The last row is the cursor's.
        let rows = self.rows.saturating_sub(1);
        let mut lines = facts::lines(summary, self.columns);
        let left = rows.saturating_sub(lines.len());
        lines.extend(members::lines(summary, self, left));
        let text = |line: &Line| format!("{ERASE_LINE}{}\n", line.render(true));
        let body: String = lines.iter().take(rows).map(text).collect();
        format!("{HOME}{WRAP_OFF}{body}{WRAP_ON}{ERASE_BELOW}")
    }
}
