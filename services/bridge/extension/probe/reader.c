/*
 * Reads rows of a heap and tests a search's filters on them, with PostgreSQL's own expression evaluator.
 *
 * Rows are judged by SnapshotSelf, which sees what is committed and this transaction's own changes. It is not an MVCC
 * snapshot, so reading with it takes no predicate lock and records no conflict under SERIALIZABLE.
 */
#include "probe/search.h"

#include "access/detoast.h"
#include "access/heapam.h"
#include "access/table.h"
#include "executor/executor.h"
#include "storage/bufmgr.h"
#include "storage/lmgr.h"
#include "utils/datum.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

/* A page from memory comes sooner than this. */
#define DISK_READ_MS 0.04

typedef struct Reader
{
	Relation	heap;
	TupleTableSlot *slot;
	ExprContext *context;
	int			filter_count;
	ExprState **filters;
	uint64		indexed;		/* filters that are tested even on a row that has failed, for their index's count */
	ExprState **outputs;
	int16	   *output_lengths;
	bool	   *outputs_by_value;
	Bitmapset  *long_columns;	/* those in use that may be toasted */
	List	   *toast_locks;	/* the OIDs of the TOAST table and its indexes, once they are locked */
} Reader;

typedef enum RowResult
{
	ROW_FAILS,
	ROW_PASSES,
	ROW_TOO_LARGE
} RowResult;

static bool from_disk;

bool
is_reading_from_disk(void)
{
	return from_disk;
}

/* Parts such as now() - interval '1 day' are worked out once, not for each row. */
static ExprState *
compile(const Search *search, Reader *reader, Node *expression)
{
	Node	   *folded = estimate_expression_value(search->root, expression);
	ListCell   *cell;

	fix_opfuncids(folded);
	foreach(cell, pull_var_clause(folded, 0))
	{
		AttrNumber	column = lfirst_node(Var, cell)->varattno;

		if (column > 0 && TupleDescAttr(RelationGetDescr(reader->heap), column - 1)->attlen == -1)
			reader->long_columns = bms_add_member(reader->long_columns, column);
	}
	return ExecInitExpr((Expr *) folded, NULL);
}

static void
compile_outputs(const Search *search, const Leaf *leaf, Reader *reader)
{
	int			count = list_length(search->outputs);

	reader->outputs = palloc(count * sizeof(ExprState *));
	reader->output_lengths = palloc(count * sizeof(int16));
	reader->outputs_by_value = palloc(count * sizeof(bool));
	for (int i = 0; i < count; i++)
	{
		Node	   *output = list_nth(search->outputs, i);

		reader->outputs[i] = compile(search, reader, in_columns_of(search, leaf->rel, output));
		get_typlenbyval(exprType(output), &reader->output_lengths[i], &reader->outputs_by_value[i]);
	}
}

/* Opens the leaf on first use. */
static Reader *
reader_of(Search *search, Leaf *leaf)
{
	ListCell   *cell;

	if (leaf->reader)
		return leaf->reader;

	Reader	   *reader = palloc0(sizeof(Reader));

	reader->heap = table_open(leaf->oid, NoLock);
	reader->slot = MakeSingleTupleTableSlot(RelationGetDescr(reader->heap), &TTSOpsHeapTuple);
	reader->context = CreateStandaloneExprContext();
	reader->context->ecxt_scantuple = reader->slot;
	reader->context->ecxt_param_exec_vals = search->params;
	reader->filters = palloc(list_length(search->filters) * sizeof(ExprState *));
	foreach(cell, filters_of(search, leaf))
		reader->filters[reader->filter_count++] = compile(search, reader, (Node *) lfirst_node(RestrictInfo, cell)->clause);
	compile_outputs(search, leaf, reader);

	/* A partial index's expression may fail on the rows that the index leaves out. */
	foreach(cell, search->leaf_count == 1 && search->outputs == NIL ? leaf->dives : NIL)
		if (((Dive *) lfirst(cell))->index->indpred == NIL)
			reader->indexed |= ((Dive *) lfirst(cell))->filters;
	return leaf->reader = reader;
}

Relation
heap_of(Search *search, Leaf *leaf)
{
	return reader_of(search, leaf)->heap;
}

void
close_search(Search *search)
{
	ListCell   *cell;

	for (int i = 0; i < search->leaf_count; i++)
	{
		Reader	   *reader = search->leaves[i].reader;

		if (reader == NULL)
			continue;
		FreeExprContext(reader->context, true);
		ExecDropSingleTupleTableSlot(reader->slot);
		foreach(cell, reader->toast_locks)
			UnlockRelationOid(lfirst_oid(cell), AccessShareLock);
		table_close(reader->heap, NoLock);
		search->leaves[i].reader = NULL;
	}
}

Datum
evaluate_operand(Search *search, Leaf *leaf, Expr *operand, bool *is_null)
{
	Node	   *copy = copyObjectImpl(operand);

	fix_opfuncids(copy);

	Datum		value = ExecEvalExpr(ExecInitExpr((Expr *) copy, NULL), reader_of(search, leaf)->context, is_null);

	return !*is_null && get_typlen(exprType(copy)) == -1 ? PointerGetDatum(PG_DETOAST_DATUM(value)) : value;
}

static void
lock_or_fail(Reader *reader, Oid relation)
{
	if (!ConditionalLockRelationOid(relation, AccessShareLock))
		ereport(ERROR, (errcode(ERRCODE_LOCK_NOT_AVAILABLE), errmsg("a probe does not wait for a lock")));
	reader->toast_locks = lappend_oid(reader->toast_locks, relation);
}

/* Takes the locks that fetching a toasted value would wait for. The planner holds none of them. */
static void
lock_toast(Reader *reader)
{
	ListCell   *cell;

	lock_or_fail(reader, reader->heap->rd_rel->reltoastrelid);

	Relation	toast = table_open(reader->heap->rd_rel->reltoastrelid, NoLock);

	foreach(cell, RelationGetIndexList(toast))
		lock_or_fail(reader, lfirst_oid(cell));
	table_close(toast, NoLock);
}

/* Whether the row's toasted values are small enough to fetch. */
static bool
can_fetch_toast(Reader *reader)
{
	for (int column = -1; (column = bms_next_member(reader->long_columns, column)) >= 0;)
	{
		bool		is_null;
		Datum		value = slot_getattr(reader->slot, column, &is_null);

		if (is_null || !VARATT_IS_EXTERNAL(DatumGetPointer(value)))
			continue;
		if (toast_raw_datum_size(value) > MAX_VALUE_BYTES)
			return false;
		if (reader->toast_locks == NIL)
			lock_toast(reader);
	}
	return true;
}

/* The filters that the row in the slot passes, as bits. */
static uint64
test_filters(Reader *reader)
{
	uint64		passed = 0;
	bool		has_failed = false;

	for (int i = 0; i < reader->filter_count; i++)
	{
		uint64		bit = UINT64CONST(1) << i;
		bool		is_null;

		if (has_failed && (reader->indexed & bit) == 0)
			continue;
		if (DatumGetBool(ExecEvalExprSwitchContext(reader->filters[i], reader->context, &is_null)) && !is_null)
			passed |= bit;
		else
			has_failed = true;
	}
	return passed;
}

/* Evaluates the outputs on the row in the slot, and keeps copies of their values. */
static void
keep_hit(Search *search, Reader *reader, StratumKind stratum, bool is_late)
{
	int			count = list_length(search->outputs);
	Hit		   *hit = palloc(MAXALIGN(sizeof(Hit)) + count * (sizeof(Datum) + sizeof(bool)));
	Datum	   *values = (Datum *) ((char *) hit + MAXALIGN(sizeof(Hit)));

	*hit = (Hit) {stratum, search->units_drawn, is_late, values, (bool *) (values + count)};
	for (int i = 0; i < count; i++)
	{
		values[i] = ExecEvalExprSwitchContext(reader->outputs[i], reader->context, &hit->nulls[i]);
		if (hit->nulls[i] || reader->outputs_by_value[i])
			continue;
		values[i] = reader->output_lengths[i] == -1 ? PointerGetDatum(PG_DETOAST_DATUM_COPY(values[i])) :
			datumCopy(values[i], false, reader->output_lengths[i]);
	}
	search->hits = lappend(search->hits, hit);
}

/* Tests one visible row, whose page is pinned, and counts it for the leaf's indexes. */
static RowResult
test_row(Search *search, Leaf *leaf, HeapTuple row, StratumKind stratum, bool is_late)
{
	Reader	   *reader = leaf->reader;
	ListCell   *cell;

	ResetExprContext(reader->context);
	ExecStoreHeapTuple(row, reader->slot, false);
	if (HeapTupleHasExternal(row) && !can_fetch_toast(reader))
		return ROW_TOO_LARGE;

	uint64		passed = test_filters(reader);

	search->strata[stratum].rows_read++;
	foreach(cell, passed & reader->indexed ? leaf->dives : NIL)
	{
		Dive	   *dive = lfirst(cell);

		dive->hits[stratum] += (dive->filters & ~passed) == 0;
	}
	if (passed != (UINT64CONST(1) << reader->filter_count) - 1)
		return ROW_FAILS;
	if (search->outputs != NIL)
		keep_hit(search, reader, stratum, is_late);
	return ROW_PASSES;
}

/* Returns the page pinned and share-locked. */
static Buffer
lock_page(Relation heap, BlockNumber page)
{
	double		start_ms = now_ms();
	Buffer		buffer = ReadBuffer(heap, page);

	from_disk |= now_ms() - start_ms > DISK_READ_MS;
	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	return buffer;
}

/* Records a unit, or the `share` of it that was read. */
static void
count_unit(Search *search, Leaf *leaf, StratumKind kind, double share, int hits)
{
	Stratum    *stratum = &search->strata[kind];

	stratum->drawn += share;
	stratum->hits += hits;
	stratum->squares += hits * hits;
	leaf->hits[kind] += hits;
	search->units_drawn++;
}

/* Cuts the page's rows into `windows` equal runs, and tests the run numbered `window`. */
void
read_window(Search *search, Leaf *leaf, StratumKind stratum, BlockNumber page_number, int window, int windows,
			double end_ms)
{
	HeapTupleData rows[MaxHeapTuplesPerPage];
	int			visible = 0;
	int			tested = 0;
	int			hits = 0;

	CHECK_FOR_INTERRUPTS();
	from_disk &= search->units_drawn > 0;

	Buffer		buffer = lock_page(heap_of(search, leaf), page_number);
	Page		page = BufferGetPage(buffer);
	int			slots = Min(PageGetMaxOffsetNumber(page), MaxHeapTuplesPerPage);

	for (OffsetNumber slot = slots * window / windows + 1; slot <= slots * (window + 1) / windows; slot++)
	{
		ItemId		item = PageGetItemId(page, slot);
		HeapTuple	row = &rows[visible];

		if (!ItemIdIsNormal(item))
			continue;
		row->t_data = (HeapTupleHeader) PageGetItem(page, item);
		row->t_len = ItemIdGetLength(item);
		row->t_tableOid = leaf->oid;
		ItemPointerSet(&row->t_self, page_number, slot);
		visible += PageIsAllVisible(page) || HeapTupleSatisfiesVisibility(row, SnapshotSelf, buffer);
	}
	/* The pin keeps the rows in place. */
	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
	for (int i = 0; i < visible && (i == 0 || !stopwatch_is_past(end_ms)); i++)
	{
		RowResult	result = test_row(search, leaf, &rows[i], stratum, 2 * i >= visible);

		tested += result != ROW_TOO_LARGE;
		hits += result == ROW_PASSES;
	}
	ExecClearTuple(leaf->reader->slot);
	ReleaseBuffer(buffer);
	count_unit(search, leaf, stratum, visible == 0 ? 1 : (double) tested / visible, hits);
}

/* Tests the live version, if there is one, of the row that an index entry points to. */
void
read_entry(Search *search, const Entry *entry, StratumKind stratum)
{
	ItemPointerData tid = entry->tid;
	HeapTupleData row;

	CHECK_FOR_INTERRUPTS();
	from_disk &= search->units_drawn > 0;

	Relation	heap = heap_of(search, entry->leaf);
	Buffer		buffer = lock_page(heap, ItemPointerGetBlockNumber(&tid));
	bool		is_live = heap_hot_search_buffer(&tid, heap, buffer, SnapshotSelf, &row, NULL, true);

	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);

	RowResult	result = is_live ? test_row(search, entry->leaf, &row, stratum, true) : ROW_FAILS;

	ExecClearTuple(entry->leaf->reader->slot);
	ReleaseBuffer(buffer);
	count_unit(search, entry->leaf, stratum, result != ROW_TOO_LARGE, result == ROW_PASSES);
}
