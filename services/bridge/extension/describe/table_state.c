/*
 * Writes what PostgreSQL knows of the changes to a table. All of it is in memory: no page is read and nothing waits.
 * The daemon compares it with what training recorded.
 */
#include "describe/table_state.h"
#include "support/json_writer.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/xlog.h"
#include "catalog/pg_class.h"
#include "catalog/pg_statistic.h"
#include "common/shortest_dec.h"
#include "pgstat.h"
#include "utils/fmgrprotos.h"
#include "utils/rel.h"
#include "utils/syscache.h"
#include "utils/timestamp.h"

#if HAS_SHARED_STATISTICS
#include "utils/pgstat_internal.h"
#endif

/* More would not fit in a request. The daemon then goes by the table's size alone. */
#define MAX_SCANNED_LEAVES 3000
#define MAX_PRUNED_LEAVES 30000
/* Counters are rounded to about this fraction of a relation's rows, so that not every write changes the request. */
#define COUNTER_STEPS 4096
/* An idle session reports its writes within ten seconds. */
#define COUNTER_LAG_MS 11000
/* The size that the planner assumes for a smaller relation that was never vacuumed. */
#define ASSUMED_PAGES 10
/* ANALYZE writes all columns at once, but skips dropped ones and those whose statistics target is 0. */
#define COLUMNS_TRIED 8

typedef struct WriteCounters
{
	int64		inserted;
	int64		updated;
	int64		deleted;
	int64		unanalyzed;
	TimestampTz analyzed_at;	/* 0 if never */
} WriteCounters;

/*
 * Reads the counters that sessions have reported. False where there are none. Before 15 they are with the statistics
 * collector, and asking it can take seconds.
 */
static bool
read_reported_counters(Oid relation, WriteCounters *counters)
{
#if HAS_SHARED_STATISTICS
	if (!pgstat_track_counts || RecoveryInProgress())
		return false;

	/* pgstat_fetch_stat_tabentry() would freeze what pg_stat_user_tables shows to the rest of the transaction. */
	PgStat_EntryRef *entry = pgstat_get_entry_ref(PGSTAT_KIND_RELATION, MyDatabaseId, relation, false, NULL);

	*counters = (WriteCounters) {0};
	if (entry == NULL)
		return true;

	const PgStat_StatTabEntry *stats = &((PgStatShared_Relation *) entry->shared_stats)->stats;

	(void) pgstat_lock_entry_shared(entry, false);
	*counters = (WriteCounters) {
		stats->tuples_inserted, stats->tuples_updated, stats->tuples_deleted, stats->mod_since_analyze,
		Max(stats->last_analyze_time, stats->last_autoanalyze_time),
	};
	pgstat_unlock_entry(entry);
	return true;
#else
	return false;
#endif
}

/* The reported counters, plus the writes that this session has yet to report, its open transaction's included. */
static bool
read_counters(Oid relation, WriteCounters *counters)
{
	if (!read_reported_counters(relation, counters))
		return false;

	Datum		oid = ObjectIdGetDatum(relation);
	int64		inserted = DatumGetInt64(DirectFunctionCall1(pg_stat_get_xact_tuples_inserted, oid));
	int64		updated = DatumGetInt64(DirectFunctionCall1(pg_stat_get_xact_tuples_updated, oid));
	int64		deleted = DatumGetInt64(DirectFunctionCall1(pg_stat_get_xact_tuples_deleted, oid));

	counters->inserted += inserted;
	counters->updated += updated;
	counters->deleted += deleted;
	counters->unanalyzed += inserted + updated + deleted;
	return true;
}

double
writes_to(Oid relation)
{
	WriteCounters counters;

	return read_counters(relation, &counters) ? counters.inserted + counters.updated + counters.deleted : -1;
}

static void
write_field(StringInfo out, const char *prefix, double number)
{
	appendStringInfoString(out, prefix);
	write_number(out, number);
}

/* Writes the key writes, if the relation's writes are counted. */
static void
write_counters(StringInfo out, Oid relation, double tuples)
{
	WriteCounters counters;
	int64		step = 1;

	if (!read_counters(relation, &counters))
		return;
	while (step * 2 <= Min(tuples, 1e15) / COUNTER_STEPS)
		step *= 2;

	int64		epoch_ms = (int64) (POSTGRES_EPOCH_JDATE - UNIX_EPOCH_JDATE) * SECS_PER_DAY * 1000;

	write_field(out, ",\"writes\":{\"inserted\":", counters.inserted / step * step);
	write_field(out, ",\"updated\":", counters.updated / step * step);
	write_field(out, ",\"deleted\":", counters.deleted / step * step);
	write_field(out, ",\"unanalyzed\":", Max(counters.unanalyzed, 0) / step * step);
	write_field(out, ",\"analyzedAt\":", counters.analyzed_at > 0 ? counters.analyzed_at / 1000 + epoch_ms : 0);
	if (step > 1)
		write_field(out, ",\"step\":", step);
	if (!TimestampDifferenceExceeds(counters.analyzed_at, GetCurrentTimestamp(), COUNTER_LAG_MS))
		write_literal(out, ",\"lagging\":true");
	write_literal(out, "}");
}

/* Writes the key analyzeXid, if the relation has statistics. Unlike the counters, it is there on a standby too. */
static void
write_analyze_xid(StringInfo out, Oid relation, const RelOptInfo *rel)
{
	for (AttrNumber column = 1; column <= Min(rel->max_attr, COLUMNS_TRIED); column++)
	{
		HeapTuple	row = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(relation), Int16GetDatum(column),
										  BoolGetDatum(false));

		if (!HeapTupleIsValid(row))
			continue;

		/* The raw id survives freezing. */
		TransactionId xid = HeapTupleHeaderGetRawXmin(row->t_data);

		ReleaseSysCache(row);
		write_field(out, ",\"analyzeXid\":", xid);
		return;
	}
}

/* Writes one element of storage. The planner has locked the relation. */
static void
write_leaf(StringInfo out, Oid oid, const RelOptInfo *rel)
{
	Relation	relation = table_open(oid, NoLock);
	Oid			file = relation->rd_rel->relfilenode;
	BlockNumber pages = !OidIsValid(file) ? 0 :
		rel->pages == ASSUMED_PAGES ? table_relation_size(relation, MAIN_FORKNUM) / BLCKSZ : rel->pages;

	table_close(relation, NoLock);
	write_separator(out);
	write_field(out, "{\"oid\":", oid);
	write_field(out, ",\"file\":", file);
	write_field(out, ",\"pages\":", pages);
	write_field(out, ",\"tuples\":", Max(rel->tuples, 0));
	write_analyze_xid(out, oid, rel);
	write_counters(out, oid, rel->tuples);
	write_literal(out, "}");
}

void
write_storage(StringInfo out, PlannerInfo *root, const Leaves *leaves)
{
	ListCell   *cell;

	if (list_length(leaves->scanned) > MAX_SCANNED_LEAVES || list_length(leaves->pruned) > MAX_PRUNED_LEAVES)
	{
		write_literal(out, ",\"storage\":[]");
		return;
	}
	write_literal(out, ",\"storage\":[");
	foreach(cell, leaves->scanned)
	{
		const RelOptInfo *rel = lfirst(cell);

		write_leaf(out, root->simple_rte_array[rel->relid]->relid, rel);
	}
	if (leaves->pruned != NIL)
		write_literal(out, "],\"pruned\":[");
	foreach(cell, leaves->pruned)
	{
		write_separator(out);
		write_number(out, lfirst_oid(cell));
	}
	write_literal(out, "]");
}

/* The chance that two rows have the same value. skewOf() in trainer/database/table-state.ts makes the same sum. */
static double
column_skew(HeapTuple row, double tuples)
{
	Form_pg_statistic statistics = (Form_pg_statistic) GETSTRUCT(row);
	double		rest = 1 - statistics->stanullfrac;
	double		rest_values = statistics->stadistinct < 0 ? -statistics->stadistinct * tuples : statistics->stadistinct;
	double		skew = 0;
	AttStatsSlot common;

	if (get_attstatsslot(&common, row, STATISTIC_KIND_MCV, InvalidOid, ATTSTATSSLOT_NUMBERS))
	{
		for (int i = 0; i < common.nnumbers; i++)
		{
			skew += common.numbers[i] * common.numbers[i];
			rest -= common.numbers[i];
		}
		rest_values -= common.nnumbers;
		free_attstatsslot(&common);
	}
	return skew + Max(rest, 0) * rest / Max(rest_values, 1);
}

void
write_skew(StringInfo out, const Table *table, AttrNumber column)
{
	HeapTuple	row = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(table->rte->relid), Int16GetDatum(column),
									  BoolGetDatum(table->rte->inh));

	if (!HeapTupleIsValid(row))
		return;

	double		skew = column_skew(row, table->tuples);
	char		text[FLOAT_SHORTEST_DECIMAL_LEN];

	ReleaseSysCache(row);
	write_literal(out, ",\"skew\":");
	float_to_shortest_decimal_buf(isfinite(skew) ? skew : 0, text);
	appendStringInfoString(out, text);
}
