/*
 * Estimates the number of distinct values among a table's passing rows from those in a sample.
 *
 * The values that the sample missed are estimated from those that it saw in one, two and three windows. Counting
 * windows and not rows keeps a value from looking common only because its rows lie together.
 */
#include "probe/question.h"

#include "common/hashfn.h"
#include "port/pg_bitutils.h"
#include "utils/datum.h"
#include "utils/typcache.h"

/* Values seen more often than this are counted together when the curve is drawn. */
#define MAX_FREQUENCY 64
/* A sample of fewer rows than this tells nothing, unless it is all of them. */
#define MIN_HITS 8

typedef struct SeenValue
{
	uint32		hash;
	int			rows;			/* 0 for an empty slot */
	int			units;
	int			last_unit;
} SeenValue;

/* What a sample shows of one key, or of all keys together. */
typedef struct Profile
{
	double		seen;
	double		in_units[4];	/* the values seen in exactly 1, 2 and 3 units */
	double		values_with[MAX_FREQUENCY + 1]; /* by their number of rows */
	double		rows_of_common; /* the rows of the values in the last of those */
	double		late_hits;
	double		late_firsts;	/* late hits whose value was new to their window */
} Profile;

/* Hashes one output of every hit, with the type's own function if it has one, so that equal values hash alike. */
static uint32 *
hash_output(const Search *search, int output)
{
	Node	   *key = list_nth(search->outputs, output);
	TypeCacheEntry *type = lookup_type_cache(exprType(key), TYPECACHE_HASH_PROC_FINFO);
	Oid			collation = exprCollation(key);
	uint32	   *hashes = palloc(list_length(search->hits) * sizeof(uint32));
	ListCell   *cell;

	foreach(cell, search->hits)
	{
		const Hit  *hit = lfirst(cell);
		Datum		value = hit->values[output];
		uint32	   *hash = &hashes[foreach_current_index(cell)];

		CHECK_FOR_INTERRUPTS();
		if (hit->nulls[output])
			*hash = 0x5bd1e995;
		else if (OidIsValid(type->hash_proc))
			*hash = DatumGetUInt32(FunctionCall1Coll(&type->hash_proc_finfo, collation, value));
		else if (type->typbyval)
			*hash = hash_bytes((const unsigned char *) &value, sizeof(value));
		else
			*hash = hash_bytes((const unsigned char *) DatumGetPointer(value), datumGetSize(value, false, type->typlen));
	}
	return hashes;
}

static Profile
profile_of(List *hits, const uint32 *hashes)
{
	uint32		mask = pg_nextpower2_32(list_length(hits) * 3 / 2 + 2) - 1;
	SeenValue  *values = palloc0((mask + 1) * sizeof(SeenValue));
	Profile		profile = {0};
	ListCell   *cell;

	foreach(cell, hits)
	{
		const Hit  *hit = lfirst(cell);
		uint32		hash = hashes[foreach_current_index(cell)];
		uint32		slot = hash & mask;

		while (values[slot].rows > 0 && values[slot].hash != hash)
			slot = (slot + 1) & mask;

		bool		is_first = values[slot].rows == 0 || values[slot].last_unit != hit->unit;

		values[slot] = (SeenValue) {hash, values[slot].rows + 1, values[slot].units + is_first, hit->unit};
		profile.late_hits += hit->is_late;
		profile.late_firsts += hit->is_late && is_first;
	}
	for (const SeenValue *value = values; value <= values + mask; value++)
	{
		if (value->rows == 0)
			continue;
		profile.seen++;
		profile.in_units[value->units <= 3 ? value->units : 0]++;
		profile.values_with[Min(value->rows, MAX_FREQUENCY)]++;
		profile.rows_of_common += value->rows >= MAX_FREQUENCY ? value->rows : 0;
	}
	pfree(values);
	return profile;
}

/*
 * The values that would be found in `more` times as many rows again. Chao's estimate is right if the rare values are
 * about equally rare, and else too low. Fisher's, which takes their shares to follow a gamma distribution, allows for
 * a long tail but is unsteady. The result lies between the two.
 */
static double
unseen_values(const Profile *profile, double more)
{
	double		once = profile->in_units[1];
	double		twice = profile->in_units[2];
	double		thrice = profile->in_units[3];

	if (once == 0 || more <= 0)
		return 0;

	double		chao = once * once / (2 * twice + once / more);

	if (twice == 0)
		return chao;

	double		first_ratio = 2 * twice / once;
	double		spread = Min(3 * Max(thrice - sqrt(thrice) / 2, 0) / twice - first_ratio, 1);

	if (spread < 0.01)
		return chao;

	double		shape = first_ratio / spread - 1;
	double		growth = log1p(spread * more);
	double		fisher = once / spread * (fabs(shape) < 1e-6 ? growth : -expm1(-shape * growth) / shape);

	return fisher > chao ? pow(chao, 0.25) * pow(fisher, 0.75) : chao;
}

static double
distinct_in(const Profile *profile, double sampled, double rows)
{
	double		estimate = profile->seen + unseen_values(profile, rows / sampled - 1);

	/* A value that is new to the table is new to its window too. That bounds values that come in long runs. */
	double		most = 1 + rows * (profile->late_firsts + 0.7) / (profile->late_hits + 0.7);

	return Max(Min(Min(estimate, most), rows), profile->seen);
}

/* The values that a random `share` of the sample's rows would show. */
static double
seen_in_share(const Profile *profile, double share)
{
	double		common = profile->values_with[MAX_FREQUENCY];
	double		seen = common > 0 ? common * (1 - pow(1 - share, profile->rows_of_common / common)) : 0;
	double		missed = 1;

	for (int rows = 1; rows < MAX_FREQUENCY; rows++)
		seen += profile->values_with[rows] * (1 - (missed *= 1 - share));
	return seen;
}

bool
shows_groups(const Search *search, const Evidence *evidence)
{
	return evidence->rows_read > 0 && list_length(search->hits) >= (evidence->resolution == 0 ? 1 : MIN_HITS);
}

const uint32 *
estimate_distinct(const Search *search, int keys, const Evidence *evidence, GroupCurve *curve)
{
	int			sampled = list_length(search->hits);
	double		rows = Max(evidence->rows, sampled);
	uint32	   *together = palloc0(sampled * sizeof(uint32));
	uint32	  **hashes = palloc(keys * sizeof(uint32 *));

	for (int key = 0; key < keys; key++)
	{
		hashes[key] = hash_output(search, key);
		for (int i = 0; i < sampled; i++)
			together[i] = murmurhash32(hash_combine(together[i], hashes[key][i]));
	}

	Profile		profile = profile_of(search->hits, together);
	double		groups = distinct_in(&profile, sampled, rows);
	double		product = 1;

	/* There are no more combinations than the keys' own values allow. */
	for (int key = 0; key < keys && keys > 1 && groups > 1.2 * profile.seen && product < groups; key++)
	{
		Profile		alone = profile_of(search->hits, hashes[key]);

		product *= distinct_in(&alone, sampled, rows);
		if (key == keys - 1)
			groups = Max(Min(groups, product), profile.seen);
	}
	for (int point = 0; point < CURVE_POINTS - 1; point++)
	{
		double		share = pow(0.25, CURVE_POINTS - 2 - point);

		curve->rows[point] = sampled * share;
		curve->groups[point] = seen_in_share(&profile, share);
	}
	curve->rows[CURVE_POINTS - 1] = rows;
	curve->groups[CURVE_POINTS - 1] = groups;
	curve->singles = profile.in_units[1];
	curve->is_exact = rows == sampled;
	curve->seen = profile.seen;
	return together;
}

/* Interpolates the curve, on logarithmic scales. */
double
groups_among(const GroupCurve *curve, double rows)
{
	double		low_rows = 1;
	double		low_groups = 1;

	for (int point = 0; point < CURVE_POINTS && rows > 1; point++)
	{
		double		groups = Max(curve->groups[point], low_groups);

		if (curve->rows[point] <= low_rows)
			continue;
		if (rows < curve->rows[point])
			return low_groups * pow(groups / low_groups, log(rows / low_rows) / log(curve->rows[point] / low_rows));
		low_rows = curve->rows[point];
		low_groups = groups;
	}
	return low_groups;
}
