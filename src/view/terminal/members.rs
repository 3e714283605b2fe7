//! The table of zones and members, with a bar for each member's share.

use super::Terminal;
use super::fold::{self, FoldedZone};
use super::line::{Ink, Line, fitted, printable, width};
use crate::report::{MemberShare, Summary, ZoneShare};

const NO_ZONE: &str = "(no zone)";
/// The widest is a zone's count, as in `1000/1000 up`.
const STATE_COLUMNS: usize = 12;
const SHARE_COLUMNS: usize = 8;
const MIN_NAME_COLUMNS: usize = 14;
const MIN_BAR_COLUMNS: usize = 10;
const MAX_BAR_COLUMNS: usize = 40;

struct Layout {
    name_columns: usize,
    bar_columns: usize,
    /// The share that fills a bar.
    full_bar: f64,
    /// The same for every row, so that the numbers line up.
    decimals: usize,
    styled: bool,
}

/// About `rows` lines at most.
pub(super) fn lines(summary: &Summary, terminal: Terminal, rows: usize) -> Vec<Line> {
    let Some(ring) = summary.ring.as_ref().filter(|ring| ring.members > 0) else {
        return Vec::new();
    };
    let layout = Layout::new(&ring.zones, terminal);
    let mut lines = vec![Line::default(), layout.header()];
    let rows = rows.saturating_sub(lines.len());
    let complete = fold::fits(&ring.zones, rows);
    let folded = fold::fold(&ring.zones, rows.saturating_sub(usize::from(!complete)));
    for zone in &folded.zones {
        lines.extend(layout.zone(zone));
    }
    if !folded.other_zones.is_empty() {
        let members = folded.other_zones.iter().flat_map(|zone| &zone.members);
        let label = format!("{} more zones", folded.other_zones.len());
        lines.push(layout.group(Ink::Faint, &label, &members.collect::<Vec<_>>(), 1.0));
    }
    if !complete {
        let hint = "Listed: down, leaving, then furthest from fair. --all lists every member.";
        lines.push(Line::new(Ink::Faint, hint));
    }
    lines
}

impl Layout {
    fn new(zones: &[ZoneShare], terminal: Terminal) -> Self {
        let members = || zones.iter().flat_map(|zone| &zone.members);
        let longest = (members().map(|member| 2 + width(&printable(&member.name))))
            .chain(zones.iter().map(|zone| width(&printable(&zone.name))))
            .fold(MIN_NAME_COLUMNS, usize::max);
        let fixed = 2 + STATE_COLUMNS + 3 * SHARE_COLUMNS + 2;
        let free = terminal.columns.saturating_sub(fixed);
        // Scripts need names whole.
        let name_columns = if terminal.styled {
            longest.min(free.saturating_sub(MIN_BAR_COLUMNS).max(MIN_NAME_COLUMNS))
        } else {
            longest
        };
        let full_bar = members()
            .map(|member| member.holds.max(member.fair_share))
            .fold(f64::MIN_POSITIVE, f64::max);
        Self {
            name_columns,
            bar_columns: free.saturating_sub(name_columns).min(MAX_BAR_COLUMNS),
            full_bar,
            decimals: 1 + usize::from(full_bar < 0.1) + usize::from(full_bar < 0.01),
            styled: terminal.styled,
        }
    }

    fn header(&self) -> Line {
        let shares = ["HOLDS", "FAIR", "LEADS"].map(|title| format!("{title:>SHARE_COLUMNS$}"));
        self.labels((Ink::Faint, "ZONE / MEMBER"), (Ink::Faint, "STATE"))
            .then(Ink::Faint, shares.concat())
    }

    fn zone(&self, folded: &FoldedZone) -> Vec<Line> {
        let FoldedZone { zone, others, .. } = folded;
        let name = if zone.name.is_empty() {
            NO_ZONE
        } else {
            &zone.name
        };
        let (ink, up) = count_up(zone.members.iter());
        let shares = [zone.holds, zone.fair_share, zone.leads];
        let heading = self.labels((Ink::Bold, name), (ink, &up));
        let mut lines = vec![heading.then(Ink::Bold, percents(shares, 1))];
        let member = |member: &&MemberShare| self.member(member, folded.index);
        lines.extend(folded.listed.iter().map(member));
        if !others.is_empty() {
            let label = format!("  {} more", others.len());
            let line = self.group(Ink::Faint, &label, others, others.len() as f64);
            lines.push(line.then(Ink::Faint, "  on average"));
        }
        lines
    }

    fn member(&self, member: &MemberShare, zone: usize) -> Line {
        let (ink, bar_ink, state) = match (member.is_up(), member.leaving) {
            (true, false) if member.missing > 0.0 => (Ink::Warning, Ink::Warning, "Up,Unfilled"),
            (true, false) => (Ink::Good, Ink::Zone(zone), "Up"),
            (true, true) if member.holds == 0.0 => (Ink::Faint, Ink::Faint, "Drained"),
            (true, true) => (Ink::Warning, Ink::Warning, "Leaving"),
            (false, false) => (Ink::Bad, Ink::Bad, "Down"),
            (false, true) => (Ink::Bad, Ink::Bad, "Down,Leaving"),
        };
        let shares = [member.holds, member.fair_share, member.leads];
        let [fair, excess, owed] = self.bar(member);
        self.labels((Ink::Plain, &format!("  {}", member.name)), (ink, state))
            .then(Ink::Plain, percents(shares, self.decimals) + "  ")
            .then(bar_ink, fair)
            .then(Ink::Warning, excess)
            .then(Ink::Faint, owed)
    }

    /// One row for many members, with the sums of their shares over `divisor`.
    fn group(&self, ink: Ink, label: &str, members: &[&MemberShare], divisor: f64) -> Line {
        let sum = |share: fn(&&MemberShare) -> f64| members.iter().map(share).sum::<f64>();
        let sums = [
            sum(|member| member.holds),
            sum(|member| member.fair_share),
            sum(|member| member.leads),
        ];
        let decimals = if divisor > 1.0 { self.decimals } else { 1 };
        let (up_ink, up) = count_up(members.iter().copied());
        self.labels((ink, label), (up_ink, &up))
            .then(ink, percents(sums.map(|sum| sum / divisor), decimals))
    }

    fn labels(&self, (name_ink, name): (Ink, &str), (state_ink, state): (Ink, &str)) -> Line {
        Line::new(name_ink, fitted(name, self.name_columns))
            .then(state_ink, format!("  {state:STATE_COLUMNS$}"))
    }

    /// What it holds up to its fair share, what it holds beyond that, and what it is still owed.
    fn bar(&self, member: &MemberShare) -> [String; 3] {
        let cells = |share: f64| (share / self.full_bar * self.bar_columns as f64).round() as usize;
        // Rounding the gap, not both ends, keeps a hair's difference from showing as a whole cell.
        let whole = cells(member.holds.max(member.fair_share));
        let excess = cells((member.holds - member.fair_share).max(0.0));
        let owed = cells((member.fair_share - member.holds).max(0.0));
        let [held, over, under] = if self.styled {
            ["■", "+", "·"]
        } else {
            ["#", "+", "."]
        };
        [
            held.repeat(whole.saturating_sub(excess + owed)),
            over.repeat(excess),
            under.repeat(owed),
        ]
    }
}

/// Leavers are not counted, as in the HashRing's status.
fn count_up<'a>(members: impl Iterator<Item = &'a MemberShare> + Clone) -> (Ink, String) {
    let staying = members.filter(|member| !member.leaving);
    let up = staying.clone().filter(|member| member.is_up()).count();
    match staying.count() {
        0 => (Ink::Warning, "Leaving".into()),
        all if up == all => (Ink::Faint, format!("{up}/{all} up")),
        all => (Ink::Bad, format!("{up}/{all} up")),
    }
}

fn percents(shares: [f64; 3], decimals: usize) -> String {
    let percent = |share: f64| format!("{:.decimals$}%", share * 100.0);
    let cells = shares.map(|share| format!("{:>SHARE_COLUMNS$}", percent(share)));
    cells.concat()
}
