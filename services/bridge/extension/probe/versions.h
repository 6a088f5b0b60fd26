/* What differs between PostgreSQL's major versions, of the things that only probes use. */
#ifndef ROWCAST_PROBE_VERSIONS_H
#define ROWCAST_PROBE_VERSIONS_H

#include "common.h"

#include "optimizer/restrictinfo.h"

#if PG_VERSION_NUM >= 140000
#define make_filter(root, clause) make_simple_restrictinfo(root, clause)
#define planner_groups(root, keys, rows) estimate_num_groups(root, keys, rows, NULL, NULL)
#else
#define make_filter(root, clause) make_simple_restrictinfo(clause)
#define planner_groups(root, keys, rows) estimate_num_groups(root, keys, rows, NULL)
#endif

/* From 16, the planner drops redundant keys from a copy of these clauses. */
#if PG_VERSION_NUM >= 160000
#define group_clause_of(root) ((root)->processed_groupClause)
#define distinct_clause_of(root) ((root)->processed_distinctClause)
#else
#define group_clause_of(root) ((root)->parse->groupClause)
#define distinct_clause_of(root) ((root)->parse->distinctClause)
#endif

#if PG_VERSION_NUM >= 180000
#define direction_of_key(path_key) ((int16) (path_key)->pk_cmptype)
#define begin_index_scan(heap, index, snapshot, keys) index_beginscan(heap, index, snapshot, NULL, keys, 0)
#define begin_bitmap_scan(index, snapshot, keys) index_beginscan_bitmap(index, snapshot, NULL, keys)
#else
#define direction_of_key(path_key) ((path_key)->pk_strategy)
#define begin_index_scan(heap, index, snapshot, keys) index_beginscan(heap, index, snapshot, keys, 0)
#define begin_bitmap_scan(index, snapshot, keys) index_beginscan_bitmap(index, snapshot, keys)
#endif

#endif
