/*
 * An index dive: a bounded scan that lists the rows that an index points to. It scans with SnapshotAny, for which no
 * predicate lock is taken. Whether a row is live, and whether it passes, is found out from the heap afterwards.
 */
#include "probe/search.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/relscan.h"
#include "nodes/tidbitmap.h"
#include "utils/snapmgr.h"

/* Enough that a bitmap of the size that a probe has time for stays exact. */
#define BITMAP_BYTES (16 * 1024 * 1024)

void
add_entry(Entries *entries, Leaf *leaf, ItemPointer tid)
{
	if (entries->length == entries->capacity)
	{
		entries->capacity = Max(4 * entries->capacity, 128);
		entries->items = entries->items ? repalloc(entries->items, entries->capacity * sizeof(Entry)) :
			palloc(entries->capacity * sizeof(Entry));
	}
	entries->items[entries->length++] = (Entry) {leaf, *tid};
}

/* Turns one condition, whose left side is the index's `column`, into a scan key. */
static void
make_key(Search *search, Leaf *leaf, const IndexOptInfo *index, int column, Expr *condition, ScanKey key)
{
	if (IsA(condition, NullTest))
	{
		int			test = ((NullTest *) condition)->nulltesttype == IS_NULL ? SK_SEARCHNULL : SK_SEARCHNOTNULL;

		ScanKeyEntryInitialize(key, SK_ISNULL | test, column + 1, InvalidStrategy, InvalidOid, InvalidOid, InvalidOid, 0);
		return;
	}

	const ScalarArrayOpExpr *list = IsA(condition, ScalarArrayOpExpr) ? (ScalarArrayOpExpr *) condition : NULL;
	const OpExpr *test = (OpExpr *) condition;
	Oid			operator = list ? list->opno : test->opno;
	bool		is_null;
	Datum		value = evaluate_operand(search, leaf, lsecond(list ? list->args : test->args), &is_null);
	int			strategy;
	Oid			left_type;
	Oid			right_type;

	get_op_opfamily_properties(operator, index->opfamily[column], false, &strategy, &left_type, &right_type);
	ScanKeyEntryInitialize(key, (list ? SK_SEARCHARRAY : 0) | (is_null ? SK_ISNULL : 0), column + 1, strategy,
						   right_type, list ? list->inputcollid : test->inputcollid, get_opcode(operator), value);
}

/* Starts a scan of the dive's index, which the planner has locked. A NULL `heap` asks for a bitmap scan. */
static IndexScanDesc
begin_dive(Search *search, Leaf *leaf, const Dive *dive, Relation heap)
{
	int			count = 0;
	ListCell   *cell;
	ListCell   *condition;

	foreach(cell, dive->clauses)
		count += list_length(lfirst_node(IndexClause, cell)->indexquals);

	ScanKey		keys = palloc(count * sizeof(ScanKeyData));
	ScanKey		key = keys;

	foreach(cell, dive->clauses)
		foreach(condition, lfirst_node(IndexClause, cell)->indexquals)
			make_key(search, leaf, dive->index, lfirst_node(IndexClause, cell)->indexcol,
					 lfirst_node(RestrictInfo, condition)->clause, key++);

	Relation	index = index_open(dive->index->indexoid, NoLock);
	IndexScanDesc scan = heap ? begin_index_scan(heap, index, SnapshotAny, count) :
		begin_bitmap_scan(index, SnapshotAny, count);

	index_rescan(scan, keys, count, NULL, 0);
	return scan;
}

static void
end_dive(IndexScanDesc scan)
{
	Relation	index = scan->indexRelation;

	index_endscan(scan);
	index_close(index, NoLock);
}

bool
list_entries(Search *search, Leaf *leaf, Dive *dive, ScanDirection direction, int most, Entries *entries, double end_ms)
{
	IndexScanDesc scan = begin_dive(search, leaf, dive, heap_of(search, leaf));
	ItemPointer tid;
	int			found = 0;

	while ((tid = index_getnext_tid(scan, direction)) != NULL && found < most &&
		   (found % 64 != 63 || !stopwatch_is_past(end_ms)))
	{
		add_entry(entries, leaf, tid);
		found++;
	}
	end_dive(scan);
	dive->entries = found;
	return dive->is_complete = tid == NULL;
}

/* One page of a bitmap. `length` is negative if the index does not know which of the page's rows match. */
typedef struct BitmapPage
{
	BlockNumber number;
	int			length;
	OffsetNumber slots[MaxHeapTuplesPerPage];
} BitmapPage;

#if HAS_PRIVATE_BITMAP_ITERATOR
static bool
next_bitmap_page(TBMPrivateIterator *pages, BitmapPage *page)
{
	TBMIterateResult result;

	if (!tbm_private_iterate(pages, &result))
		return false;
	page->number = result.blockno;
	page->length = result.lossy ? -1 : tbm_extract_page_tuple(&result, page->slots, MaxHeapTuplesPerPage);
	return true;
}
#else
#define TBMPrivateIterator TBMIterator
#define tbm_begin_private_iterate tbm_begin_iterate

static bool
next_bitmap_page(TBMIterator *pages, BitmapPage *page)
{
	TBMIterateResult *result = tbm_iterate(pages);

	if (result == NULL)
		return false;
	page->number = result->blockno;
	page->length = result->ntuples;
	memcpy(page->slots, result->offsets, Max(result->ntuples, 0) * sizeof(OffsetNumber));
	return true;
}
#endif

static void
add_page(List **ranges, Leaf *leaf, BlockNumber page)
{
	PageRange  *last = *ranges ? llast(*ranges) : NULL;

	if (last == NULL || last->leaf != leaf || last->first + last->length != page)
	{
		last = palloc(sizeof(PageRange));
		*last = (PageRange) {leaf, page, 0};
		*ranges = lappend(*ranges, last);
	}
	last->length++;
}

void
list_bitmap(Search *search, Leaf *leaf, Dive *dive, Entries *entries, List **ranges)
{
	IndexScanDesc scan = begin_dive(search, leaf, dive, NULL);
	TIDBitmap  *bitmap = tbm_create(BITMAP_BYTES, NULL);
	BitmapPage	page;
	ItemPointerData tid;
	double		found = 0;

	index_getbitmap(scan, bitmap);
	end_dive(scan);

	TBMPrivateIterator *pages = tbm_begin_private_iterate(bitmap);

	/* A BRIN index also names the pages that its last range does not have yet. */
	while (next_bitmap_page(pages, &page) && page.number < leaf->pages)
	{
		CHECK_FOR_INTERRUPTS();
		if (page.length < 0)
			add_page(ranges, leaf, page.number);
		for (int i = 0; i < page.length; i++)
		{
			ItemPointerSet(&tid, page.number, page.slots[i]);
			add_entry(entries, leaf, &tid);
		}
		found += page.length < 0 ? leaf->rel->tuples / leaf->pages : page.length;
	}
	dive->entries = found;
	dive->is_complete = true;
}
