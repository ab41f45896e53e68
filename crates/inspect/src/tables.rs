//! A bridge's rules, groups and meters, and how its tables lead to each other.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RulesQuery {
    pub bridge: String,
    pub table: Option<u8>,
    /// What `ofctl dump-flows` takes, such as `tcp,nw_dst=10.0.0.0/8` or `cookie=0x5/-1`.
    pub filter: Option<String>,
    /// The default is `table`.
    pub sort: Option<Order>,
    /// How many entries to skip.
    pub offset: Option<usize>,
    /// How many to list, up to 5,000. The default is 100.
    pub limit: Option<usize>,
}

crate::query!(RulesQuery, "inspect/rules", Rules);

/// `table` is by table and then by priority. `recent` puts the rules that matched last first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    Table,
    Packets,
    Bytes,
    Recent,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Rules {
    /// How many the query selects.
    pub total: usize,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Rule {
    /// Unique in its bridge while the daemon runs.
    pub id: u64,
    pub table: u8,
    pub priority: u16,
    /// In hexadecimal, since JSON's numbers do not hold 64 bits.
    pub cookie: String,
    #[serde(rename = "match")]
    pub matching: String,
    pub actions: String,
    pub packets: u64,
    pub bytes: u64,
    /// Seconds since it last matched, if it has.
    pub idle: Option<u64>,
    /// What deletes just this rule.
    /// It is empty for the few rules whose match prints like another.
    pub selector: String,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PipelineQuery {
    pub bridge: String,
}

crate::query!(PipelineQuery, "inspect/pipeline", Pipeline);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Pipeline {
    /// Those that have rules, or that a rule leads to.
    pub tables: Vec<Table>,
    pub edges: Vec<Edge>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Table {
    pub id: u8,
    pub name: Option<String>,
    pub rules: u64,
    /// The packets that its present rules have matched.
    pub packets: u64,
    /// Of those, the ones that met a rule without actions.
    pub dropped: u64,
    /// The packets that met no rule.
    pub missed: u64,
}

/// A way that rules of one table send packets.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Edge {
    pub from: u8,
    pub kind: EdgeKind,
    /// The table, for `table`, `ct` and `learn`.
    pub to: Option<u8>,
    pub packets: u64,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum EdgeKind {
    Table,
    Ct,
    Learn,
    Group,
    Output,
    Normal,
    Controller,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GroupsQuery {
    pub bridge: String,
    /// How many entries to skip.
    pub offset: Option<usize>,
    /// How many to list, up to 5,000. The default is 100.
    pub limit: Option<usize>,
}

crate::query!(GroupsQuery, "inspect/groups", Groups);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Groups {
    pub total: usize,
    /// By number.
    pub groups: Vec<Group>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Group {
    pub id: u32,
    #[serde(rename = "type")]
    pub kind: String,
    pub packets: u64,
    pub bytes: u64,
    pub bucket_count: usize,
    /// The first 64.
    pub buckets: Vec<Bucket>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Bucket {
    pub id: u32,
    pub weight: u16,
    pub actions: String,
    pub packets: u64,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MetersQuery {
    pub bridge: String,
    /// How many entries to skip.
    pub offset: Option<usize>,
    /// How many to list, up to 5,000. The default is 100.
    pub limit: Option<usize>,
}

crate::query!(MetersQuery, "inspect/meters", Meters);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Meters {
    pub total: usize,
    /// By number.
    pub meters: Vec<Meter>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Meter {
    pub id: u32,
    /// `kbps` or `pktps`.
    pub unit: String,
    pub packets: u64,
    pub bytes: u64,
    pub bands: Vec<Band>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Band {
    #[serde(rename = "type")]
    pub kind: String,
    pub rate: u32,
    /// The packets that have exceeded the rate.
    pub packets: u64,
}
