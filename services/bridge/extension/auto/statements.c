/* How much attention this backend pays to each statement. */
#include "auto/source.h"

#include "utils/hsearch.h"

/* About 400 kB. Past it, all are forgotten, and count as new. */
#define MAX_STATEMENTS 8192

static HTAB *statements;

Statement *
enter_statement(int64 query_id)
{
	uint32		handle = mix((uint32) query_id, (uint32) (query_id >> 32));
	bool		found;

	if (statements && hash_get_num_entries(statements) > MAX_STATEMENTS)
	{
		hash_destroy(statements);
		statements = NULL;
	}
	if (statements == NULL)
		statements = hash_create("rowcast statements", 64,
								 &(HASHCTL) {.keysize = sizeof(uint32), .entrysize = sizeof(Statement)},
								 HASH_ELEM | HASH_BLOBS);

	Statement  *statement = hash_search(statements, &handle, HASH_ENTER, &found);

	if (!found || statement->query_id != query_id)
		*statement = (Statement) {.handle = handle, .query_id = query_id, .attention = ATTENTION_NEW};
	return statement;
}

Statement *
find_statement(uint32 handle)
{
	return statements ? hash_search(statements, &handle, HASH_FIND, NULL) : NULL;
}
