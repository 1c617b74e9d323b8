//! Logs on stderr: `warning: …` lines for a person at a terminal, timed records for a service, JSON with `--json`.

use std::fmt::{self, Write};

use davit_base::{printable, printable_json};
use tracing::field::Field;
use tracing::{Event, Level, Subscriber, level_filters::LevelFilter};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, format::Writer};
use tracing_subscriber::{filter::Targets, prelude::*, registry::LookupSpan};

use crate::context::GlobalArgs;
use crate::journal;

pub fn start(global: &GlobalArgs, service: bool) {
    // A service logs one level more by default.
    let level = match global.verbose.saturating_add(u8::from(service)) {
        _ if global.quiet => LevelFilter::ERROR,
        _ if global.debug => LevelFilter::DEBUG,
        0 => LevelFilter::WARN,
        1 => LevelFilter::INFO,
        _ => LevelFilter::DEBUG,
    };
    // Only our own crates: a library's debug output can hold credentials.
    let mut targets = Targets::new().with_target("davit", level);
    if !global.quiet {
        targets = targets.with_target(davit_vm::CHOICE_LOG_TARGET, LevelFilter::INFO);
    }
    let logs = tracing_subscriber::registry().with(targets);
    let layer = tracing_subscriber::fmt::layer().with_writer(|| crate::progress::Stderr).log_internal_errors(false);
    if global.json {
        let layer = layer.json().flatten_event(true).with_target(false).with_current_span(false);
        logs.with(layer.map_event_format(PrintableJson)).init();
    } else {
        logs.with(layer.event_format(Plain { service })).init();
    }
}

struct PrintableJson<F>(F);

impl<S, N, F> FormatEvent<S, N> for PrintableJson<F>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
    F: FormatEvent<S, N>,
{
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut to: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let mut line = String::new();
        self.0.format_event(context, Writer::new(&mut line), event)?;
        writeln!(to, "{}{}", journal::priority(*event.metadata().level()), printable_json(line.trim_end()))
    }
}

struct Plain {
    service: bool,
}

impl<S, N> FormatEvent<S, N> for Plain
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut to: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        to.write_str(journal::priority(*event.metadata().level()))?;
        // The journal records the time itself.
        if self.service && !journal::is_stderr() {
            write!(to, "{:.3} ", jiff::Timestamp::now())?;
        }
        to.write_str(&match *event.metadata().level() {
            Level::ERROR => crate::style::error(),
            Level::WARN => crate::style::warning(),
            Level::INFO => "info:".to_owned(),
            _ => "debug:".to_owned(),
        })?;

        let mut line = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| match field.name() {
            "message" => line.push_str(&format!(" {value:?}")),
            name => line.push_str(&format!(" {name}={value:?}")),
        });
        for span in context.event_scope().into_iter().flat_map(|scope| scope.from_root()) {
            if let Some(fields) = span.extensions().get::<tracing_subscriber::fmt::FormattedFields<N>>() {
                write!(line, " {fields}")?;
            }
        }
        writeln!(to, "{}", printable(line.trim_end()))
    }
}
