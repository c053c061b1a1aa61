//! The fields that we use of the `google.bigtable.v2` and `google.bigtable.admin.v2` messages.
//! Of a group of optional fields, one is set.

use std::collections::BTreeMap;

use bytes::Bytes;
use cornus_proto::Empty;
use prost::Message;

#[derive(Clone, Message)]
pub struct ReadRowsRequest {
    #[prost(string, tag = 1)]
    pub table_name: String,
    #[prost(message, required, tag = 2)]
    pub rows: RowSet,
    #[prost(message, required, tag = 3)]
    pub filter: RowFilter,
    #[prost(int64, tag = 4)]
    pub rows_limit: i64,
    #[prost(string, tag = 5)]
    pub app_profile_id: String,
}

#[derive(Clone, Message)]
pub struct RowSet {
    #[prost(string, repeated, tag = 1)]
    pub row_keys: Vec<String>,
    #[prost(message, repeated, tag = 2)]
    pub row_ranges: Vec<RowRange>,
}

#[derive(Clone, Message)]
pub struct RowRange {
    #[prost(string, tag = 2)]
    pub start_key_open: String,
    #[prost(string, tag = 3)]
    pub end_key_open: String,
}

#[derive(Clone, Message)]
pub struct RowFilter {
    #[prost(int32, optional, tag = 12)]
    pub cells_per_column_limit: Option<i32>,
    #[prost(bool, optional, tag = 13)]
    pub strip_value: Option<bool>,
    #[prost(message, optional, tag = 15)]
    pub value_range: Option<ValueRange>,
}

#[derive(Clone, Message)]
pub struct ValueRange {
    #[prost(bytes = "vec", tag = 1)]
    pub start_value_closed: Vec<u8>,
    #[prost(bytes = "vec", tag = 4)]
    pub end_value_open: Vec<u8>,
}

#[derive(Clone, Message)]
pub struct ReadRowsResponse {
    #[prost(message, repeated, tag = 1)]
    pub chunks: Vec<CellChunk>,
}

#[derive(Clone, Message)]
pub struct CellChunk {
    /// Empty if it goes on with the row before.
    #[prost(string, tag = 1)]
    pub row_key: String,
    #[prost(bytes = "bytes", tag = 6)]
    pub value: Bytes,
    #[prost(bool, tag = 8)]
    pub reset_row: bool,
    #[prost(bool, tag = 9)]
    pub commit_row: bool,
}

#[derive(Clone, Message)]
pub struct Mutation {
    #[prost(message, optional, tag = 1)]
    pub set_cell: Option<SetCell>,
    #[prost(message, optional, tag = 4)]
    pub delete_from_row: Option<Empty>,
}

#[derive(Clone, Message)]
pub struct SetCell {
    #[prost(string, tag = 1)]
    pub family_name: String,
    #[prost(string, tag = 2)]
    pub column_qualifier: String,
    #[prost(int64, tag = 3)]
    pub timestamp_micros: i64,
    #[prost(bytes = "bytes", tag = 4)]
    pub value: Bytes,
}

#[derive(Clone, Message)]
pub struct CheckAndMutateRowRequest {
    #[prost(string, tag = 1)]
    pub table_name: String,
    #[prost(string, tag = 2)]
    pub row_key: String,
    #[prost(message, repeated, tag = 4)]
    pub true_mutations: Vec<Mutation>,
    #[prost(message, repeated, tag = 5)]
    pub false_mutations: Vec<Mutation>,
    /// Without one, the check is whether the row has any cell.
    #[prost(message, optional, tag = 6)]
    pub predicate_filter: Option<RowFilter>,
    #[prost(string, tag = 7)]
    pub app_profile_id: String,
}

#[derive(Clone, Message)]
pub struct CheckAndMutateRowResponse {
    #[prost(bool, tag = 1)]
    pub predicate_matched: bool,
}

#[derive(Clone, Message)]
pub struct MutateRowsRequest {
    #[prost(string, tag = 1)]
    pub table_name: String,
    #[prost(message, repeated, tag = 2)]
    pub entries: Vec<RowMutations>,
    #[prost(string, tag = 3)]
    pub app_profile_id: String,
}

#[derive(Clone, Message)]
pub struct RowMutations {
    #[prost(string, tag = 1)]
    pub row_key: String,
    #[prost(message, repeated, tag = 2)]
    pub mutations: Vec<Mutation>,
}

#[derive(Clone, Message)]
pub struct MutateRowsResponse {
    #[prost(message, repeated, tag = 1)]
    pub entries: Vec<RowOutcome>,
}

#[derive(Clone, Message)]
pub struct RowOutcome {
    #[prost(message, required, tag = 2)]
    pub status: RowStatus,
}

#[derive(Clone, Message)]
pub struct RowStatus {
    #[prost(int32, tag = 1)]
    pub code: i32,
    #[prost(string, tag = 2)]
    pub message: String,
}

#[derive(Clone, Message)]
pub struct CreateTableRequest {
    #[prost(string, tag = 1)]
    pub parent: String,
    #[prost(string, tag = 2)]
    pub table_id: String,
    #[prost(message, required, tag = 3)]
    pub table: Table,
}

#[derive(Clone, Message)]
pub struct Table {
    /// An empty family has no garbage collection.
    #[prost(btree_map = "string, message", tag = 3)]
    pub column_families: BTreeMap<String, Empty>,
}
