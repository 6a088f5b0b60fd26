/* Keeps directives for as long as they hold, so that a settled statement rarely needs the daemon. */
#include "auto/directive.h"

#include "utils/hsearch.h"

/* About 2 MB. Past it, all are dropped and asked for again. */
#define MAX_LEASES 512
#define LONGEST_LEASE_MS (15 * 60 * 1000)

typedef struct Lease
{
	Subject		subject;
	double		expiry_ms;
	Directive	directive;
} Lease;

static HTAB *leases;

bool
use_lease(const Subject *subject, Directive *directive)
{
	Lease	   *lease = leases ? hash_search(leases, subject, HASH_FIND, NULL) : NULL;

	if (lease == NULL || lease->directive.lease < 1 || now_ms() > lease->expiry_ms)
		return false;
	lease->directive.lease--;
	*directive = lease->directive;
	return true;
}

void
keep_lease(const Subject *subject, const Directive *directive)
{
	if (leases && hash_get_num_entries(leases) >= MAX_LEASES)
		end_all_leases();
	if (leases == NULL)
		leases = hash_create("rowcast leases", 16, &(HASHCTL) {.keysize = sizeof(Subject), .entrysize = sizeof(Lease)},
							 HASH_ELEM | HASH_BLOBS);

	Lease	   *lease = hash_search(leases, subject, HASH_ENTER, NULL);

	lease->expiry_ms = now_ms() + LONGEST_LEASE_MS;
	lease->directive = *directive;
	lease->directive.lease--;
}

void
end_lease(const Subject *subject)
{
	if (leases)
		hash_search(leases, subject, HASH_REMOVE, NULL);
}

void
end_all_leases(void)
{
	hash_destroy(leases);
	leases = NULL;
}
