/* Turns what a search saw into a count, and weighs that against the count that was believed before. */
#include "probe/search.h"

#include "utils/float.h"

/* The count is taken to lie within this many standard errors: 90% of the time. */
#define CONFIDENCE 1.645
/* With fewer hits than this the sample is too noisy, so it is blended with the earlier estimate. */
#define FEW_HITS 3
#define THOROUGH_UNITS 24
#define THOROUGH_UNITS_FROM_DISK 128

static double
scale_of(const Stratum *stratum)
{
	return stratum->drawn > 0 ? stratum->units / stratum->drawn : 0;
}

double
scale_hits(const Search *search, const double *hits)
{
	double		rows = 0;

	for (int kind = 0; kind < FIRST_ENTRIES; kind++)
		rows += hits[kind] * scale_of(&search->strata[kind]);
	return rows;
}

/* The variance of a stratum's scaled hits, from the spread between its units. */
static double
variance_of(const Stratum *stratum)
{
	double		scale = scale_of(stratum);

	if (scale <= 1)
		return 0;

	/* Units that all agree do not prove that the others would, so one disagreeing row is assumed. */
	double		spread = stratum->squares - stratum->hits * stratum->hits / Max(stratum->drawn, 1);

	return stratum->hits == 0 ? 0 : Max(spread, 1) * scale * (scale - 1);
}

Evidence
weigh_evidence(const Search *search)
{
	const Stratum *first = &search->strata[FIRST_ENTRIES];
	Evidence	evidence = {.floor = first->hits * scale_of(first), .used_index = search->leaves[0].is_settled};
	double		variance = 0;

	if (!search->is_covered)
		return (Evidence) {0};
	for (int kind = 0; kind < FIRST_ENTRIES; kind++)
	{
		const Stratum *stratum = &search->strata[kind];
		double		scale = scale_of(stratum);

		if (kind != NEW_PAGES && stratum->drawn < Min(stratum->units, MIN_DRAWN))
			return (Evidence) {0};
		evidence.rows += stratum->hits * scale;
		evidence.rows_read += stratum->rows_read;
		variance += variance_of(stratum);
		if (scale <= 1)
			continue;
		evidence.resolution = Max(evidence.resolution, scale);
		evidence.unseen_run = Max(evidence.unseen_run, 2 * scale * Max(stratum->rows_read / stratum->drawn, 1));
	}
	evidence.rows_read = Max(evidence.rows_read, 1);
	evidence.weight = variance > 0 ? evidence.rows * evidence.rows / variance :
		evidence.rows > 0 || evidence.resolution == 0 ? get_float8_infinity() : 0;
	return evidence;
}

bool
is_thorough(const Search *search)
{
	Evidence	evidence = weigh_evidence(search);

	return evidence.rows_read > 0 &&
		(evidence.resolution == 0 || has_enough(search) ||
		 search->units_drawn >= (stopwatch_has_waited() ? THOROUGH_UNITS_FROM_DISK : THOROUGH_UNITS));
}

/* A limit of the mean of a Poisson count, by Wilson and Hilferty's approximation. */
static double
poisson_limit(double count, double standard_errors)
{
	return count * pow(Max(1 - 1 / (9 * count) + standard_errors / (3 * sqrt(count)), 0), 3);
}

/* No hit means "under about one in the sample", not one row. */
static double
judge_absence(const Evidence *evidence, double prior, bool prior_is_guess)
{
	/* Statistics may know of neighbouring rows that the windows fell around. */
	if (!prior_is_guess && prior <= Max(evidence->unseen_run, 3 * evidence->resolution))
		return prior;
	return Max(Min(prior, evidence->resolution / 2), sqrt(evidence->resolution) / 2);
}

static double
judge_sample(const Evidence *evidence, double prior, bool prior_is_guess)
{
	double		weight = evidence->weight;

	if (isinf(weight))
		return evidence->rows;
	if (evidence->rows == 0)
		return judge_absence(evidence, prior, prior_is_guess);

	double		low = evidence->rows / weight * poisson_limit(weight, -CONFIDENCE);
	double		high = evidence->rows / weight * poisson_limit(weight + 1, CONFIDENCE);

	if (prior < low || prior > high || weight >= FEW_HITS * FEW_HITS)
		return evidence->rows;
	if (!prior_is_guess && weight < FEW_HITS)
		return prior;
	return weight < FEW_HITS || !prior_is_guess ? sqrt(evidence->rows * prior) : evidence->rows;
}

double
judge_rows(const Evidence *evidence, double prior, bool prior_is_guess)
{
	return Max(judge_sample(evidence, prior, prior_is_guess), evidence->floor);
}
