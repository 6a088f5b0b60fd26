/* Looking for the rows of one table that pass some filters. Every kind of probe is built on this. */
#ifndef ROWCAST_SEARCH_H
#define ROWCAST_SEARCH_H

#include "probe/run.h"

#include "access/sdir.h"
#include "nodes/params.h"
#include "storage/itemptr.h"
#include "utils/relcache.h"

#pragma GCC visibility push(hidden)

/* Filters are kept as the bits of one word. Any more are left to PostgreSQL. */
#define MAX_FILTERS 64
/* With fewer units of a large stratum, nothing is known of the spread between them. */
#define MIN_DRAWN 4

/*
 * A search divides the table into strata, and draws units from each at its own rate. A unit of the first two is a
 * window of neighbouring rows on one page. A unit of the other two is an index entry.
 */
typedef enum StratumKind
{
	OLD_PAGES,
	NEW_PAGES,					/* the end of the table, where new rows go */
	ALL_ENTRIES,				/* of dives that reached their end, and so replace the pages */
	FIRST_ENTRIES,				/* of dives that were cut off, and so give only a floor */
	STRATA
} StratumKind;

typedef struct Stratum
{
	double		units;
	double		drawn;
	double		hits;			/* rows that passed */
	double		squares;		/* the sum over the drawn units of their hits squared */
	double		rows_read;
} Stratum;

/* An index that can find the rows that pass some of the filters. */
typedef struct Dive
{
	IndexOptInfo *index;
	List	   *clauses;		/* IndexClauses */
	uint64		filters;		/* which of the leaf's filters they are */
	double		expected;		/* the entries that PostgreSQL expects, or 0 if it only guesses */
	double		hits[STRATA];	/* sampled rows that passed those filters */
	double		entries;		/* that it found, or -1 if it was not tried */
	bool		is_complete;
} Dive;

/* A stored table: the searched table itself, or one of its partitions or children. */
typedef struct Leaf
{
	RelOptInfo *rel;
	Oid			oid;
	Oid			file;
	BlockNumber pages;
	BlockNumber analyzed_pages; /* its size at the last ANALYZE or VACUUM */
	List	   *dives;
	bool		is_settled;		/* a dive has listed every row that could pass */
	double		hits[STRATA];
	List	   *filters;		/* the search's, in this table's columns; see filters_of */
	struct Reader *reader;		/* open only in the sandbox */
} Leaf;

/* A row that passed, with the values of the search's outputs. */
typedef struct Hit
{
	StratumKind stratum;
	int			unit;			/* rows of one window share it */
	bool		is_late;		/* in the second half of its window */
	Datum	   *values;
	bool	   *nulls;
} Hit;

typedef struct Search
{
	PlannerInfo *root;
	RelOptInfo *rel;
	List	   *filters;		/* safe RestrictInfos, in the order in which the executor would test them */
	List	   *outputs;		/* safe expressions to evaluate on the rows that pass */
	bool		has_all_filters;	/* none of the table's own was left out */
	bool		is_restricted;	/* it uses the table's own filters, so partial indexes may apply */
	int			leaf_count;
	Leaf	   *leaves;
	double		pages;
	double		tuples;

	int			wanted_hits;	/* stop at this many. With 0, stop when the count is known well enough */
	int			window_rows;	/* 0 lets the sample choose */
	double		whole_index_pages;	/* a B-tree of at most this size may be read from end to end */
	bool		is_uniform;		/* the new pages get no larger share than the old */
	bool		is_second;		/* draws in another order, to be independent of a sample that it is paired with */
	ParamExecData *params;		/* the values of PARAM_EXEC parameters in the filters and outputs */

	Stratum		strata[STRATA];
	bool		is_covered;		/* the strata hold every row that could pass. Until then, their hits tell nothing */
	int			units_drawn;
	List	   *hits;			/* kept only if there are outputs, and only in the sandbox */
} Search;

/* What a search found out about the number of rows that pass. */
typedef struct Evidence
{
	double		rows;
	double		weight;			/* the number of independent hits that would be as precise; infinite if exact */
	double		resolution;		/* the rows that one more hit would have stood for */
	double		unseen_run;		/* the most neighbouring rows that can lie between the windows */
	double		floor;
	double		rows_read;		/* 0 if the search tells nothing */
	bool		used_index;
} Evidence;

/* A row that an index points to. */
typedef struct Entry
{
	Leaf	   *leaf;
	ItemPointerData tid;
} Entry;

typedef struct Entries
{
	Entry	   *items;
	int			length;
	int			capacity;
} Entries;

/* Neighbouring pages of one leaf. */
typedef struct PageRange
{
	Leaf	   *leaf;
	BlockNumber first;
	BlockNumber length;
} PageRange;

/* leaves.c */
/* NULL if the table cannot be read. `filters` are RestrictInfos, of which the unsafe ones are left out. */
extern Search *make_search(PlannerInfo *root, RelOptInfo *rel, List *filters, List *outputs);
/* Adds a filter that the caller knows to be safe. */
extern void add_filter(Search *search, Expr *clause);
extern Node *in_columns_of(const Search *search, const RelOptInfo *leaf, Node *expression);
extern List *filters_of(const Search *search, Leaf *leaf);
extern Leaf *largest_leaf(const Search *search);
/* Whether PostgreSQL has no statistics for this RestrictInfo, and gives it one of its fixed shares. */
extern bool is_guessed(PlannerInfo *root, RestrictInfo *filter);

/* search.c. These run in the sandbox, and stop when the stopwatch reaches `end_ms`. */
extern void run_search(Search *search, double end_ms);
/* Uses only indexes that serve a filter with a parameter. False if some leaf has none. */
extern bool run_dives(Search *search, int most_entries, int most_rows, double end_ms);
extern void forget_findings(Search *search);

/* evidence.c */
extern Evidence weigh_evidence(const Search *search);
/* Whether the search saw so much that running it again, with its pages in memory, would add little. */
extern bool is_thorough(const Search *search);
/* Scales hits, by stratum, to the whole table. */
extern double scale_hits(const Search *search, const double *hits);
/* The best count, given the evidence and the count that was believed before. */
extern double judge_rows(const Evidence *evidence, double prior, bool prior_is_guess);

/* reader.c */
extern Relation heap_of(Search *search, Leaf *leaf);
extern void read_window(Search *search, Leaf *leaf, StratumKind stratum, BlockNumber page, int window, int windows,
						double end_ms);
extern void read_entry(Search *search, const Entry *entry, StratumKind stratum);
/* Evaluates an expression that names no column. */
extern Datum evaluate_operand(Search *search, Leaf *leaf, Expr *operand, bool *is_null);
/* Whether a page has lately had to come from the disk. */
extern bool is_reading_from_disk(void);
extern void close_search(Search *search);

/* sample.c */
typedef struct Sample Sample;

/* Samples the leaves that are not settled, or only `ranges` if there are any. */
extern Sample *begin_sample(Search *search, List *ranges);
extern void continue_sample(Sample *sample, double end_ms);
extern void sample_entries(Search *search, const Entries *entries, StratumKind stratum, int most, double end_ms);
extern bool has_enough(const Search *search);

/* indexes.c */
extern void find_dives(Search *search, Leaf *leaf);
/* NULL if the index cannot be searched safely with these IndexClauses. */
extern Dive *make_dive(IndexOptInfo *index, List *clauses);

/* dive.c */
extern void add_entry(Entries *entries, Leaf *leaf, ItemPointer tid);
/* Adds up to `most` entries in the index's order. True if there are no more. */
extern bool list_entries(Search *search, Leaf *leaf, Dive *dive, ScanDirection direction, int most, Entries *entries,
						 double end_ms);
/* For GIN and BRIN. Adds the rows that may pass to `entries`, or, if the index knows only pages, those to `ranges`. */
extern void list_bitmap(Search *search, Leaf *leaf, Dive *dive, Entries *entries, List **ranges);

#pragma GCC visibility pop

#endif
