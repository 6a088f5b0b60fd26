/*
 * Chooses which rows a search reads. Units are drawn in an order of which every beginning is spread evenly, so the
 * sample can stop at any moment. The order has no random part: the same data gives the same count.
 */
#include "probe/search.h"

#include "catalog/pg_statistic.h"
#include "common/hashfn.h"
#include "optimizer/cost.h"
#include "storage/bufmgr.h"
#include "utils/syscache.h"

/* Two shares of a range that no simple fraction is near, so steps of either never fall into a pattern. */
#define GOLDEN_SECTION 0.6180339887498949
#define SILVER_SECTION 0.4142135623730951

/* Neighbouring rows are often alike, so many short windows tell more than a few whole pages. */
#define WINDOW_ROWS 24
#define SHORT_WINDOW_ROWS 7
#define ORDERED_CORRELATION 0.8
/* In operators, as the planner prices them. */
#define COSTLY_FILTER 50

#define MAX_WINDOWS 1024
#define MIN_UNITS 48
/* A standard error of 5%. */
#define ENOUGH_WEIGHT 400
/* Fewer units than this cost too little to leave any out. */
#define FEW_UNITS 96
#define PREFETCH_DISTANCE 16

/* An even order over 0 to size - 1: equal steps, which visit each number once. */
typedef struct Order
{
	uint64		size;
	uint64		step;
	uint64		start;
} Order;

/* The pages of one stratum, and how far the sample has got through them. */
typedef struct Walk
{
	List	   *ranges;
	uint64	   *ends;			/* the running total of the ranges' pages */
	Order		order;
	uint64		next;
	uint64		prefetched;
} Walk;

struct Sample
{
	Search	   *search;
	int			windows;		/* on each page */
	int			new_turn;		/* every this many windows, one is from the new pages */
	Walk		walks[NEW_PAGES + 1];
};

static uint64
common_divisor(uint64 a, uint64 b)
{
	return b == 0 ? a : common_divisor(b, a % b);
}

static Order
even_order(const Search *search, uint64 size)
{
	double		section = search->is_second ? SILVER_SECTION : GOLDEN_SECTION;
	Order		order = {size, Max((uint64) (size * section + 0.5), 1), (uint64) (size * section * 0.8)};

	while (size > 1 && common_divisor(size, order.step) != 1)
		order.step++;
	return order;
}

static uint64
nth_in(const Order *order, uint64 n)
{
	return (order->start + n % order->size * order->step) % order->size;
}

static void
add_range(Walk *walk, Leaf *leaf, BlockNumber first, BlockNumber end)
{
	if (first >= end)
		return;

	PageRange  *range = palloc(sizeof(PageRange));

	*range = (PageRange) {leaf, first, end - first};
	walk->ranges = lappend(walk->ranges, range);
}

/*
 * Gives the pages added since the last ANALYZE a stratum of their own. If there are none, the table's last pages get
 * it, at a smaller share: VACUUM too records the size, and statements often ask for the newest rows.
 */
static void
divide_pages(Sample *sample)
{
	Search	   *search = sample->search;
	double		added = 0;

	for (int i = 0; i < search->leaf_count; i++)
		added += search->leaves[i].pages - search->leaves[i].analyzed_pages;

	bool		has_grown = added > 0 && added < search->pages / 4;

	sample->new_turn = has_grown ? 4 : 10;
	for (Leaf *leaf = search->leaves; leaf < search->leaves + search->leaf_count; leaf++)
	{
		BlockNumber first_new = search->is_uniform ? leaf->pages :
			has_grown ? leaf->analyzed_pages : leaf->pages - leaf->pages / 50;

		if (leaf->is_settled)
			continue;
		add_range(&sample->walks[OLD_PAGES], leaf, 0, first_new);
		add_range(&sample->walks[NEW_PAGES], leaf, first_new, leaf->pages);
	}
}

/* Whether a filter uses a column that rises or falls along the table, so that the rows that pass may lie together. */
static bool
uses_ordered_column(const Search *search)
{
	Leaf	   *leaf = largest_leaf(search);
	bool		is_ordered = false;
	ListCell   *cell;

	foreach(cell, pull_var_clause((Node *) extract_actual_clauses(filters_of(search, leaf), false), 0))
	{
		HeapTuple	row = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(leaf->oid),
										  Int16GetDatum(lfirst_node(Var, cell)->varattno), BoolGetDatum(false));
		AttStatsSlot correlation;

		if (!HeapTupleIsValid(row))
			continue;
		if (get_attstatsslot(&correlation, row, STATISTIC_KIND_CORRELATION, InvalidOid, ATTSTATSSLOT_NUMBERS))
		{
			is_ordered |= correlation.nnumbers > 0 && fabs(correlation.numbers[0]) >= ORDERED_CORRELATION;
			free_attstatsslot(&correlation);
		}
		ReleaseSysCache(row);
	}
	return is_ordered;
}

static int
rows_per_window(const Search *search)
{
	QualCost	cost;

	if (search->window_rows > 0)
		return search->window_rows;
	cost_qual_eval(&cost, search->filters, search->root);
	return cost.per_tuple > COSTLY_FILTER * cpu_operator_cost || uses_ordered_column(search) ? SHORT_WINDOW_ROWS : WINDOW_ROWS;
}

Sample *
begin_sample(Search *search, List *ranges)
{
	Sample	   *sample = palloc0(sizeof(Sample));
	ListCell   *cell;

	sample->search = search;
	sample->windows = (int) Max(rint(search->tuples / search->pages / rows_per_window(search)), 1);
	sample->new_turn = 1;
	sample->walks[OLD_PAGES].ranges = ranges;
	if (ranges == NIL)
		divide_pages(sample);
	for (int kind = OLD_PAGES; kind <= NEW_PAGES; kind++)
	{
		Walk	   *walk = &sample->walks[kind];
		uint64		pages = 0;

		walk->ends = palloc(list_length(walk->ranges) * sizeof(uint64));
		foreach(cell, walk->ranges)
			walk->ends[foreach_current_index(cell)] = pages += ((PageRange *) lfirst(cell))->length;
		walk->order = even_order(search, pages);
		search->strata[kind].units = (double) pages * sample->windows;
	}
	return sample;
}

/* The page of the walk's unit number `n`, and its leaf. */
static BlockNumber
page_of_unit(const Walk *walk, uint64 n, Leaf **leaf)
{
	uint64		position = nth_in(&walk->order, n);
	int			low = 0;

	for (int high = list_length(walk->ranges) - 1; low < high;)
	{
		int			middle = (low + high) / 2;

		if (position < walk->ends[middle])
			high = middle;
		else
			low = middle + 1;
	}

	const PageRange *range = list_nth(walk->ranges, low);

	*leaf = range->leaf;
	return range->first + range->length - (BlockNumber) (walk->ends[low] - position);
}

/* Asks the kernel for the next pages, so that their reads overlap. */
static void
prefetch_pages(Search *search, Walk *walk)
{
	Leaf	   *leaf;

	walk->prefetched = Max(walk->prefetched, walk->next);
	for (int i = 0; i < 4 && walk->prefetched < Min(walk->next + PREFETCH_DISTANCE, walk->order.size); i++)
	{
		BlockNumber page = page_of_unit(walk, walk->prefetched++, &leaf);

		PrefetchBuffer(heap_of(search, leaf), MAIN_FORKNUM, page);
	}
}

/* Each round over the pages reads another window of each. */
static void
read_next_window(Sample *sample, StratumKind kind, double end_ms)
{
	Walk	   *walk = &sample->walks[kind];
	uint64		round = walk->next / walk->order.size;
	Leaf	   *leaf;
	BlockNumber page = page_of_unit(walk, walk->next++, &leaf);
	uint32		first_window = murmurhash32(2 * page + 1 + sample->search->is_second);

	read_window(sample->search, leaf, kind, page, (int) ((first_window + round) % sample->windows), sample->windows, end_ms);
	if (is_reading_from_disk())
		prefetch_pages(sample->search, walk);
}

bool
has_enough(const Search *search)
{
	return search->units_drawn >= MIN_UNITS &&
		(search->wanted_hits > 0 ? list_length(search->hits) >= search->wanted_hits :
		 weigh_evidence(search).weight >= ENOUGH_WEIGHT);
}

void
continue_sample(Sample *sample, double end_ms)
{
	Search	   *search = sample->search;
	Stratum    *strata = search->strata;
	bool		reads_all = strata[OLD_PAGES].units + strata[NEW_PAGES].units <= FEW_UNITS;

	for (;;)
	{
		uint64		drawn = sample->walks[OLD_PAGES].next + sample->walks[NEW_PAGES].next;
		bool		has_old = sample->walks[OLD_PAGES].next < strata[OLD_PAGES].units;
		bool		has_new = sample->walks[NEW_PAGES].next < strata[NEW_PAGES].units;

		if (!(has_old || has_new) || drawn >= MAX_WINDOWS || stopwatch_is_past(end_ms) ||
			(!reads_all && drawn >= MIN_UNITS && drawn % 8 == 0 && has_enough(search)))
			return;
		read_next_window(sample, has_new && (!has_old || drawn % sample->new_turn == 1) ? NEW_PAGES : OLD_PAGES, end_ms);
	}
}

/* Tests up to `most` of the rows that a dive has listed. */
void
sample_entries(Search *search, const Entries *entries, StratumKind stratum, int most, double end_ms)
{
	Order		order = even_order(search, entries->length);

	search->strata[stratum].units = entries->length;
	for (int n = 0; n < Min(entries->length, most) && (n < MIN_DRAWN || !stopwatch_is_past(end_ms)); n++)
	{
		if (stratum == ALL_ENTRIES && entries->length > FEW_UNITS && n % 8 == 0 && has_enough(search))
			return;
		read_entry(search, &entries->items[nth_in(&order, n)], stratum);
		if (is_reading_from_disk() && n + PREFETCH_DISTANCE < entries->length)
		{
			Entry	   *later = &entries->items[nth_in(&order, n + PREFETCH_DISTANCE)];

			PrefetchBuffer(heap_of(search, later->leaf), MAIN_FORKNUM, ItemPointerGetBlockNumber(&later->tid));
		}
	}
}
