/* cppcheck reads no system headers. These stand in for the macros of PostgreSQL that it cannot parse without. */
#define INT64_FORMAT "%ld"
#define UINT64_FORMAT "%lu"
#define PGDLLEXPORT
#define foreach(cell, list) for (cell = list_head(list); cell; cell = lnext(list, cell))
#define for_each_from(cell, list, n) for (cell = list_nth_cell(list, n); cell; cell = lnext(list, cell))
#define forboth(a, as, b, bs) for (a = list_head(as), b = list_head(bs); a && b; a = lnext(as, a), b = lnext(bs, b))
#define dlist_foreach(iterator, list) for (start_dlist(&iterator, list); next_in_dlist(&iterator);)
#define PG_TRY() {
#define PG_CATCH() } if (has_thrown()) {
#define PG_FINALLY() } {
#define PG_END_TRY() }
#define PG_RE_THROW() abort()
