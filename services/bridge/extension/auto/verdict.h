/* What is decided about a statement. This file uses nothing of PostgreSQL's, since the fuzzer of replies.c includes it. */
#ifndef ROWCAST_VERDICT_H
#define ROWCAST_VERDICT_H

#include <stdbool.h>
#include <stdint.h>

/* Room for a Skeleton, which travels and is stored as bytes. */
#define SKELETON_BYTES 644

/* Whom a verdict is about. It has no padding, since it is compared as bytes. */
typedef struct Subject
{
	int64_t		shape;			/* see fingerprint.h */
	uint32_t	user;
	uint32_t	situation;		/* PostgreSQL's plan, its cost and the settings; 0 stands for the statement as a whole */
} Subject;

typedef struct Verdict
{
	uint32_t	switches;		/* see candidate.h; 0 keeps PostgreSQL's plan */
	uint32_t	plan;			/* the hash of the plan that won */
	uint32_t	banned;			/* the rewrites whose rows differed */
	float		postgres_ms;	/* perhaps only a floor, or 0 */
	float		chosen_ms;
	char		choice[48];
	char		reason[160];
	uint8_t		skeleton[SKELETON_BYTES];	/* zeros if there is none */
} Verdict;

/* Either id may be 0. */
typedef struct Pin
{
	int64_t		query_id;
	int64_t		shape;
	uint32_t	switches;
} Pin;

#define MAX_PINS 128

#endif
