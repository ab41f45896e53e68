//! `graph`: the pipeline, with its packet counts, as Graphviz text.

mod draw;
mod pipeline;

use flow::text::Names;
use openflow::{ALL_GROUPS, Message};

use crate::Result;
use crate::context::Context;
use crate::dumps::{fetch_rules, select};
use crate::session::{Session, decode};
use pipeline::Pipeline;

pub fn print(context: &Context, arguments: &[String]) -> Result {
    let (mut session, selector) = select(context, arguments)?;
    let mut pipeline = Pipeline::new(fetch_rules(&mut session, selector)?);
    let mut requests = vec![Message::TableStatsRequest];
    if pipeline.uses_groups() {
        requests.extend(
            [Message::GroupDescRequest, Message::GroupStatsRequest].map(|it| it(ALL_GROUPS)),
        );
    }
    let (mut groups, mut group_stats) = (Vec::new(), Vec::new());
    for request in requests {
        // A switch that refuses one of these is drawn without that detail.
        for reply in session.request(request)? {
            match decode(&reply) {
                Ok(Message::TableStatsReply(part)) => {
                    part.iter().for_each(|table| pipeline.count_misses(&table.stats));
                }
                Ok(Message::GroupDescReply(part)) => groups.extend(part),
                Ok(Message::GroupStatsReply(part)) => group_stats.extend(part),
                _ => {}
            }
        }
    }
    pipeline.add_groups(&groups, &group_stats);
    pipeline.merge_crowds();
    let names = if context.options.no_names { Names::default() } else { names(&mut session)? };
    runtime::print(&draw::draw(&arguments[0], &pipeline, &names, context.options.more));
    Ok(())
}

fn names(session: &mut Session) -> Result<Names> {
    let mut names = session.names()?;
    // What a table without a name of its own is called says no more than its number.
    names.tables.retain(|table, name| *name != format!("table{table}") && name != "classifier");
    Ok(names)
}
