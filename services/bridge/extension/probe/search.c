/*
 * Decides how a search spends its time. An index that lists few rows is the best evidence, so dives come first. The
 * leaves that they do not settle are sampled. A GIN or BRIN scan cannot stop early, so it comes last, and only if the
 * sample shows that it will be short.
 */
#include "probe/search.h"

#include "catalog/pg_am.h"

#define MAX_ENTRIES 8192
#define MAX_DIVED_LEAVES 64
#define MAX_DIVES 3
/* A dive that lists no more than this leaves nothing to gain from another. */
#define FEW_ENTRIES 256
#define MAX_BITMAP_ROWS 16384
#define MAX_BRIN_PAGES 32
/* Rows tested of a dive that was cut off. */
#define FLOOR_ROWS 32

/* Clears the counts of the strata from `first` to `last`, and the rows kept from them. */
static void
forget_strata(Search *search, StratumKind first, StratumKind last)
{
	List	   *kept = NIL;
	ListCell   *cell;

	for (StratumKind kind = first; kind <= last; kind++)
	{
		search->strata[kind] = (Stratum) {0};
		for (int i = 0; i < search->leaf_count; i++)
		{
			search->leaves[i].hits[kind] = 0;
			foreach(cell, search->leaves[i].dives)
				((Dive *) lfirst(cell))->hits[kind] = 0;
		}
	}
	foreach(cell, search->hits)
		if (((Hit *) lfirst(cell))->stratum < first || ((Hit *) lfirst(cell))->stratum > last)
			kept = lappend(kept, lfirst(cell));
	search->hits = kept;
}

void
forget_findings(Search *search)
{
	forget_strata(search, OLD_PAGES, FIRST_ENTRIES);
	search->units_drawn = 0;
	search->is_covered = false;
	for (int i = 0; i < search->leaf_count; i++)
		search->leaves[i].is_settled = false;
}

static void
append_entries(Entries *to, Entries *from)
{
	if (to->length == 0)
		*to = *from;
	else
		for (int i = 0; i < from->length; i++)
			add_entry(to, from->items[i].leaf, &from->items[i].tid);
}

/*
 * Tries the leaf's most promising dives. Adds the shortest whole list to `all`, or else a list that was cut off to
 * `first`. False if the leaf has no index that lists rows one by one.
 */
static bool
dive_into(Search *search, Leaf *leaf, int most, Entries *all, Entries *first, double end_ms)
{
	Entries		best = {0};
	int			tried = 0;
	ListCell   *cell;

	find_dives(search, leaf);
	foreach(cell, leaf->dives)
	{
		Dive	   *dive = lfirst(cell);
		Entries		listed = {0};

		if (!dive->index->amhasgettuple || dive->expected > 2 * most)
			continue;
		if (list_entries(search, leaf, dive, ForwardScanDirection, most, &listed, end_ms))
		{
			leaf->is_settled = true;
			most = listed.length;
		}
		if (dive->is_complete || tried == 0)
			best = listed;
		if (++tried == MAX_DIVES || most <= FEW_ENTRIES || stopwatch_is_past(end_ms))
			break;
	}
	append_entries(leaf->is_settled ? all : first, &best);
	return tried > 0;
}

bool
run_dives(Search *search, int most_entries, int most_rows, double end_ms)
{
	Entries		entries = {0};

	if (search->leaf_count > MAX_DIVED_LEAVES)
		return false;
	for (int i = 0; i < search->leaf_count; i++)
		if (!dive_into(search, &search->leaves[i], most_entries, &entries, &entries, end_ms))
			return false;
	sample_entries(search, &entries, ALL_ENTRIES, most_rows, end_ms);
	return true;
}

/* The leaf's first dive that needs a bitmap, or NULL. */
static Dive *
bitmap_dive_of(const Leaf *leaf)
{
	ListCell   *cell;

	foreach(cell, leaf->dives)
	{
		Dive	   *dive = lfirst(cell);

		if (!dive->index->amhasgettuple && (dive->index->relam != BRIN_AM_OID || dive->index->pages <= MAX_BRIN_PAGES))
			return dive;
	}
	return NULL;
}

/* Whether every leaf has a bitmap dive, and none was settled by another. */
static bool
can_use_bitmaps(const Search *search)
{
	for (int i = 0; i < search->leaf_count; i++)
		if (search->leaves[i].is_settled || bitmap_dive_of(&search->leaves[i]) == NULL)
			return false;
	return true;
}

/* Whether the sample so far says that the bitmaps are worth making, and small. */
static bool
are_bitmaps_useful(const Search *search)
{
	const Dive *dive = bitmap_dive_of(search->leaves);
	double		rows = Max(weigh_evidence(search).rows, scale_hits(search, dive->hits));

	/* Only a BRIN index itself can tell how many pages a scan of it reads. */
	if (dive->index->relam == BRIN_AM_OID)
		return rows < search->tuples / 10;
	return rows <= MAX_BITMAP_ROWS && !has_enough(search);
}

/* Replaces the sample of all pages with one of the rows or pages that the bitmaps name. False if they did not help. */
static bool
search_bitmaps(Search *search, double end_ms)
{
	Entries		entries = {0};
	List	   *ranges = NIL;
	double		listed_rows = 0;

	for (int i = 0; i < search->leaf_count; i++)
	{
		Dive	   *dive = bitmap_dive_of(&search->leaves[i]);

		list_bitmap(search, &search->leaves[i], dive, &entries, &ranges);
		listed_rows += dive->entries;
	}
	if (listed_rows > search->tuples / 2 || (ranges != NIL && (has_enough(search) || stopwatch_is_past(end_ms))))
		return false;
	forget_findings(search);
	for (int i = 0; i < search->leaf_count; i++)
		search->leaves[i].is_settled = true;

	Sample	   *sample = ranges != NIL ? begin_sample(search, ranges) : NULL;

	search->is_covered = true;
	sample_entries(search, &entries, ALL_ENTRIES, INT_MAX, sample ? share_of_time(0.5, end_ms) : end_ms);
	if (sample)
		continue_sample(sample, end_ms);
	return true;
}

void
run_search(Search *search, double end_ms)
{
	Entries		all = {0};
	Entries		first = {0};
	double		dives_end_ms = share_of_time(0.35, end_ms);
	int			settled = 0;

	for (int i = 0; search->leaf_count <= MAX_DIVED_LEAVES && i < search->leaf_count; i++)
	{
		/* Backwards, since new partitions come last and have the poorest statistics. */
		Leaf	   *leaf = &search->leaves[search->leaf_count - 1 - i];

		if (i == 0 || !stopwatch_is_past(dives_end_ms))
			dive_into(search, leaf, Max(MAX_ENTRIES / search->leaf_count, FEW_ENTRIES), &all, &first, dives_end_ms);
		settled += leaf->is_settled;
	}

	Sample	   *sample = settled < search->leaf_count ? begin_sample(search, NIL) : NULL;

	search->is_covered = true;
	sample_entries(search, &all, ALL_ENTRIES, INT_MAX, sample ? share_of_time(0.4, end_ms) : end_ms);
	if (sample == NULL)
		return;
	if (search->outputs == NIL)
		sample_entries(search, &first, FIRST_ENTRIES, FLOOR_ROWS, share_of_time(0.2, end_ms));
	if (can_use_bitmaps(search))
	{
		continue_sample(sample, share_of_time(0.3, end_ms));
		if (are_bitmaps_useful(search) && search_bitmaps(search, end_ms))
			return;
	}
	continue_sample(sample, end_ms);
}
