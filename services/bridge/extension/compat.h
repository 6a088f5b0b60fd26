/* What differs between PostgreSQL's major versions. */
#ifndef ROWCAST_COMPAT_H
#define ROWCAST_COMPAT_H

#if PG_VERSION_NUM < 130000
#error "Rowcast needs PostgreSQL 13 or later"
#endif

#include "access/stratnum.h"
#include "access/tableam.h"
#include "commands/explain.h"
#include "optimizer/restrictinfo.h"
#include "parser/parse_relation.h"
#include "storage/latch.h"

#if PG_VERSION_NUM >= 180000
#include "commands/explain_format.h"
#include "commands/explain_state.h"
#endif

#if PG_VERSION_NUM >= 190000
#include "utils/wait_event.h"
#endif

#if PG_VERSION_NUM >= 160000
#include "nodes/queryjumble.h"
#include "varatt.h"
#elif PG_VERSION_NUM >= 140000
#include "utils/queryjumble.h"
#else
#define EnableQueryId() ((void) 0)
#endif

#define HAS_SHMEM_REQUEST_HOOK (PG_VERSION_NUM >= 150000)
#define HAS_STANDARD_EXPLAIN (PG_VERSION_NUM >= 170000)
#define HAS_MODIFY_TABLE_PLANS (PG_VERSION_NUM < 140000)
#define HAS_MEMOIZE (PG_VERSION_NUM >= 140000)
#define HAS_SHARED_STATISTICS (PG_VERSION_NUM >= 150000)
#define HAS_JSON_PREDICATES (PG_VERSION_NUM >= 160000)
#define HAS_JSON_QUERIES (PG_VERSION_NUM >= 170000)
#define HAS_CTE_STATISTICS (PG_VERSION_NUM >= 170000)
#define HAS_PRIVATE_BITMAP_ITERATOR (PG_VERSION_NUM >= 180000)
#define CAN_REWIND_ANY_PORTAL (PG_VERSION_NUM < 150000)

#if PG_VERSION_NUM >= 190000
#define new_lock_tranche(name) LWLockNewTrancheId(name)
#define name_lock_tranche(tranche, name) ((void) 0)
#define is_node_clock_running(instrument) (!INSTR_TIME_IS_ZERO((instrument)->instr.starttime))
#define forget_result_relations(plan) ((plan)->resultRelationRelids = (plan)->rowMarkRelids = NULL)
#else
#define new_lock_tranche(name) LWLockNewTrancheId()
#define name_lock_tranche(tranche, name) LWLockRegisterTranche(tranche, name)
#define is_node_clock_running(instrument) (!INSTR_TIME_IS_ZERO((instrument)->starttime))
#define forget_result_relations(plan) ((plan)->resultRelations = NIL)
#endif

#if PG_VERSION_NUM >= 160000
#define all_settings(count) get_guc_variables(count)
#else
#define all_settings(count) (*(count) = GetNumConfigOptions(), get_guc_variables())
#endif

#if PG_VERSION_NUM < 170000
#define AmBackgroundWorkerProcess() IsBackgroundWorker
#endif

#if PG_VERSION_NUM < 150000
#define MarkGUCPrefixReserved(prefix) EmitWarningsOnPlaceholders(prefix)
#endif

/* From 16, sets of relids hold outer joins too, and privileges have left the range table. */
#if PG_VERSION_NUM >= 160000
#define outer_join_relid(join) ((join)->ojrelid)
#define is_clone_clause(clause) ((clause)->is_clone)
#define is_nulled_column(var) ((var)->varnullingrels != NULL)
#define checked_role(rel, rte) ((rel)->userid)
#define selected_columns(root, rte) (getRTEPermissionInfo((root)->parse->rteperminfos, (rte))->selectedCols)
#define has_privilege_record(rte) ((rte)->perminfoindex != 0)
#define needs_privileges(rte) has_privilege_record(rte)
#define role_of_entry(root, rte) (getRTEPermissionInfo((root)->parse->rteperminfos, (rte))->checkAsUser)
#define build_inner_join(root, relids, a, b, info, clauses) build_join_rel(root, relids, a, b, info, NIL, clauses)
#define allocate_setting_extra(size) guc_malloc(LOG, (size))
#else
#define outer_join_relid(join) 0
#define is_clone_clause(clause) false
#define is_nulled_column(var) false
#define checked_role(rel, rte) ((rte)->checkAsUser)
#define selected_columns(root, rte) ((rte)->selectedCols)
#define has_privilege_record(rte) true
#define needs_privileges(rte) ((rte)->requiredPerms != 0)
#define role_of_entry(root, rte) ((rte)->checkAsUser)
#define build_inner_join(root, relids, a, b, info, clauses) build_join_rel(root, relids, a, b, info, clauses)
#define allocate_setting_extra(size) malloc(size)
#endif

#if PG_VERSION_NUM >= 180000
#define ASCENDING COMPARE_LT
#define direction_of(merge_range) ((merge_range)->cmptype)
#else
#define ASCENDING BTLessStrategyNumber
#define direction_of(merge_range) ((merge_range)->strategy)
#endif

#if PG_VERSION_NUM >= 190000
#define PARSE_HOOK_PARAMETERS ParseState *parser, Query *query, const JumbleState *jumble
#define PARSE_HOOK_ARGUMENTS parser, query, jumble
#elif PG_VERSION_NUM >= 140000
#define PARSE_HOOK_PARAMETERS ParseState *parser, Query *query, JumbleState *jumble
#define PARSE_HOOK_ARGUMENTS parser, query, jumble
#else
#define PARSE_HOOK_PARAMETERS ParseState *parser, Query *query
#define PARSE_HOOK_ARGUMENTS parser, query
#define ROLE_PG_READ_ALL_STATS DEFAULT_ROLE_READ_ALL_STATS
#endif

#if PG_VERSION_NUM >= 180000
#define EXECUTOR_RUN_PARAMETERS QueryDesc *query, ScanDirection direction, uint64 count
#define EXECUTOR_RUN_ARGUMENTS query, direction, count
#else
#define EXECUTOR_RUN_PARAMETERS QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define EXECUTOR_RUN_ARGUMENTS query, direction, count, once
#endif

#if PG_VERSION_NUM >= 170000
#define create_session_wait_set(events) CreateWaitEventSet(NULL, (events))
#else
#define create_session_wait_set(events) CreateWaitEventSet(TopMemoryContext, (events))
#endif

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
#define begin_bitmap_scan(index, snapshot, keys) index_beginscan_bitmap(index, snapshot, NULL, keys)
#else
#define direction_of_key(path_key) ((path_key)->pk_strategy)
#define begin_bitmap_scan(index, snapshot, keys) index_beginscan_bitmap(index, snapshot, keys)
#endif

#if PG_VERSION_NUM >= 190000
#define begin_index_scan(heap, index, snapshot, keys) index_beginscan(heap, index, snapshot, NULL, keys, 0, SO_NONE)
#elif PG_VERSION_NUM >= 180000
#define begin_index_scan(heap, index, snapshot, keys) index_beginscan(heap, index, snapshot, NULL, keys, 0)
#else
#define begin_index_scan(heap, index, snapshot, keys) index_beginscan(heap, index, snapshot, keys, 0)
#endif

/* From 19, the planner is told of the EXPLAIN for which it plans. */
#if PG_VERSION_NUM >= 190000
#define PLANNER_HOOK_PARAMETERS Query *query, const char *text, int options, ParamListInfo params, ExplainState *explain
#define PLANNER_HOOK_EXPLAIN explain
#define call_planner(planner, query, text, options, params, explain) (planner) (query, text, options, params, explain)
#else
#define PLANNER_HOOK_PARAMETERS Query *query, const char *text, int options, ParamListInfo params
#define PLANNER_HOOK_EXPLAIN NULL
#define call_planner(planner, query, text, options, params, explain) (planner) (query, text, options, params)
#endif

/*
 * From 19, each relation and pair of inputs has a mask of the methods that it may use, which pg_plan_advice narrows.
 * Settings such as enable_hashjoin are read into it once, when planning begins.
 * A join may also have a grouped twin, with the same relids, whose rows are partly aggregated.
 */
#if PG_VERSION_NUM >= 190000
#define has_banned_methods(root, masked) (((root)->glob->default_pgs_mask & ~(masked)->pgs_mask) != 0)
#define method_mask_of(rel) ((rel)->pgs_mask)
#define set_method_mask(rel, mask) ((rel)->pgs_mask = (mask))
#define methods_turned_off() \
	((enable_indexscan ? 0 : PGS_INDEXSCAN | PGS_INDEXONLYSCAN) | (enable_indexonlyscan ? 0 : PGS_CONSIDER_INDEXONLY) | \
	 (enable_bitmapscan ? 0 : PGS_BITMAPSCAN) | (enable_nestloop ? 0 : PGS_NESTLOOP_ANY) | \
	 (enable_hashjoin ? 0 : PGS_HASHJOIN) | (enable_mergejoin ? 0 : PGS_MERGEJOIN_ANY) | \
	 (enable_memoize ? 0 : PGS_NESTLOOP_MEMOIZE) | (enable_material ? 0 : PGS_NESTLOOP_MATERIALIZE | PGS_MERGEJOIN_MATERIALIZE))
#define may_have_grouped_twins(root) ((root)->agg_clause_list != NIL && (root)->group_expr_list != NIL)
#define grouped_twin_of(rel) ((rel)->grouped_rel)
#else
#define has_banned_methods(root, masked) false
#define method_mask_of(rel) 0
#define set_method_mask(rel, mask) ((void) (mask))
#define methods_turned_off() 0
#define may_have_grouped_twins(root) false
#define grouped_twin_of(rel) ((RelOptInfo *) NULL)
#define IS_GROUPED_REL(rel) false
#define generate_grouped_paths(root, twin, rel) ((void) 0)
#endif

#if PG_VERSION_NUM >= 190000
#define init_scan_slot(estate, scan, type, kind) ExecInitScanTupleSlot(estate, scan, type, kind, 0)
#define own_log_level log_min_messages[MyBackendType]
#define call_signal_handler(handler, signal) handler(signal, &(pg_signal_info) {0})
#else
#define init_scan_slot(estate, scan, type, kind) ExecInitScanTupleSlot(estate, scan, type, kind)
#define own_log_level log_min_messages
#define call_signal_handler(handler, signal) handler(signal)
#define NodeInstrumentation Instrumentation
#endif

#if PG_VERSION_NUM >= 140000
#define is_memoize(plan) IsA(plan, Memoize)
#define has_ordered_aggregates(root) ((root)->numOrderedAggs > 0)
#else
#define is_memoize(plan) false
#define has_ordered_aggregates(root) false
#endif

#if PG_VERSION_NUM >= 180000
#define is_disabled_path(path) ((path)->disabled_nodes > 0)
#else
#define is_disabled_path(path) ((path)->startup_cost >= disable_cost)
#endif

#if PG_VERSION_NUM < 160000
#define mod_since_analyze changes_since_analyze
#define last_analyze_time analyze_timestamp
#define last_autoanalyze_time autovac_analyze_timestamp
#endif

#if PG_VERSION_NUM < 140000
#define F_UNNEST_ANYARRAY F_ARRAY_UNNEST
#define TYPTYPE_MULTIRANGE 'm'
#define type_is_multirange(type) false
#define get_multirange_range(type) InvalidOid
#endif

#endif
