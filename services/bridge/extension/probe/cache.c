/*
 * The session's memory of probes' answers, so that a repeated statement does not probe again until its tables change.
 * It has a fixed number of slots, each with a hash and a small answer.
 */
#include "describe/table_state.h"
#include "probe/question.h"

#include "access/xact.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "executor/instrument.h"
#include "pgtime.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/guc.h"

#define SETS 256
#define WAYS 4
/* Other sessions report their writes late, so even an answer about an unchanged table ends. */
#define LIFE_MS 60000
/* Where writes are not counted, the filter moves with the clock, or a probe failed or was held up by a disk. */
#define SHORT_LIFE_MS 5000
/* The first weak answers are not kept: they have brought pages and catalogs into memory for the next. */
#define QUICK_RETRIES 2
/* A probe that computed for this many budgets met a call that cannot be interrupted, and would meet it again. */
#define OVERRUN_BUDGETS 3
/* Beyond this many partitions, only growth is noticed: reading their counters would cost as much as a probe. */
#define MAX_COUNTED_LEAVES 64

typedef struct Slot
{
	CacheKey	key;
	double		tolerance;
	double		expires_ms;
	int			weak_answers;	/* in a row */
	uint64		rollbacks;
	int64		own_writes;
	size_t		answer_size;
	void	   *answer;
} Slot;

static Slot *slots;

/* A probe sees its own transaction's rows, and a rollback takes them away without moving any counter. */
static uint64 rollbacks;

static void
on_transaction_end(XactEvent event, void *unused)
{
	rollbacks += event == XACT_EVENT_ABORT && TransactionIdIsValid(GetTopTransactionIdIfAny());
}

static void
on_subtransaction_end(SubXactEvent event, SubTransactionId id, SubTransactionId parent, void *unused)
{
	rollbacks += event == SUBXACT_EVENT_ABORT_SUB && TransactionIdIsValid(GetCurrentTransactionIdIfAny());
}

void
install_cache(void)
{
	RegisterXactCallback(on_transaction_end, NULL);
	RegisterSubXactCallback(on_subtransaction_end, NULL);
}

static void
add_number(CacheKey *key, uint64 number)
{
	key->hash = hash_bytes_extended((const unsigned char *) &number, sizeof(number), key->hash);
}

static void
add_text(CacheKey *key, const char *text)
{
	key->hash = hash_bytes_extended((const unsigned char *) text, strlen(text), key->hash);
}

/* A walker that adds what an expression reads besides its row: the clock, and settings such as a tenant's id. */
static bool
add_surroundings(Node *node, CacheKey *key)
{
	if (node == NULL)
		return false;
	if (IsA(node, FuncExpr))
	{
		FuncExpr   *call = (FuncExpr *) node;
		Const	   *name = call->args && IsA(linitial(call->args), Const) ? linitial(call->args) : NULL;

		/* The planner has folded every function without arguments but those like now(). */
		key->reads_clock |= call->args == NIL;
		if (name && name->consttype == TEXTOID && !name->constisnull &&
			strcmp(get_func_name(call->funcid), "current_setting") == 0)
		{
			const char *value = GetConfigOption(TextDatumGetCString(name->constvalue), true, false);

			add_text(key, value ? value : "");
		}
	}
	key->reads_clock |= IsA(node, SQLValueFunction);
	return expression_tree_walker(node, add_surroundings, key);
}

/* A mutator that hashes each constant's bytes, and leaves them out. As text they would take a hundred times as long. */
static Node *
without_constants(Node *node, CacheKey *key)
{
	Node	   *copy = expression_tree_mutator(node, without_constants, key);
	Const	   *constant = copy && IsA(copy, Const) ? (Const *) copy : NULL;

	if (constant && !constant->constisnull && !constant->constbyval)
	{
		key->hash = hash_bytes_extended((const unsigned char *) DatumGetPointer(constant->constvalue),
										datumGetSize(constant->constvalue, false, constant->constlen), key->hash);
		constant->constisnull = true;
	}
	return copy;
}

static void
add_expression(CacheKey *key, Node *expression)
{
	char	   *text = nodeToString(without_constants(expression, key));

	add_text(key, text);
	pfree(text);
	add_surroundings(expression, key);
}

static void
add_search(CacheKey *key, const Search *search)
{
	ListCell   *cell;

	foreach(cell, search->filters)
		add_expression(key, (Node *) lfirst_node(RestrictInfo, cell)->clause);
	add_expression(key, (Node *) search->outputs);
	add_number(key, search->has_all_filters);
	for (const Leaf *leaf = search->leaves; leaf < search->leaves + search->leaf_count; leaf++)
	{
		double		writes = search->leaf_count <= MAX_COUNTED_LEAVES ? writes_to(leaf->oid) : -1;

		add_number(key, (uint64) leaf->oid << 32 | leaf->file);
		foreach(cell, leaf->rel->indexlist)
			add_number(key, ((IndexOptInfo *) lfirst(cell))->indexoid);
		key->writes = key->writes < 0 || writes < 0 ? -1 : key->writes + writes;
	}
	key->tuples += search->tuples;
}

CacheKey
key_of(const Question *question)
{
	CacheKey	key = {0};
	ListCell   *cell;

	add_text(&key, question->kind);
	add_text(&key, pg_get_timezone_name(session_timezone));
	add_number(&key, GetUserId());
	add_number(&key, (uint64) (probe_budget_ms * 1000));
	add_expression(&key, (Node *) question->clauses);
	foreach(cell, question->numbers)
		add_number(&key, lfirst_oid(cell));
	for (int i = 0; i < 2 && question->searches[i]; i++)
		add_search(&key, question->searches[i]);
	return key;
}

/* The slot that holds the key, or else the one of its set that expires first. */
static Slot *
slot_for(const CacheKey *key)
{
	if (slots == NULL)
		slots = MemoryContextAllocZero(TopMemoryContext, SETS * WAYS * sizeof(Slot));

	Slot	   *set = &slots[key->hash % SETS * WAYS];
	Slot	   *oldest = set;

	for (Slot *slot = set; slot < set + WAYS; slot++)
	{
		if (slot->key.hash == key->hash)
			return slot;
		if (slot->expires_ms < oldest->expires_ms)
			oldest = slot;
	}
	return oldest;
}

bool
recall_answer(const CacheKey *key, Question *question)
{
	const Slot *slot = slot_for(key);
	double		written = Max(fabs(key->writes - slot->key.writes), fabs(key->tuples - slot->key.tuples));

	if (slot->key.hash != key->hash || slot->answer_size != question->answer_size || now_ms() >= slot->expires_ms ||
		slot->rollbacks != rollbacks || written > slot->tolerance)
		return false;
	/* Without counters, anything that this session writes may have been to the table. */
	if (key->writes < 0 && slot->own_writes != (int64) pgWalUsage.wal_records)
		return false;
	memcpy(question->answer, slot->answer, slot->answer_size);
	return true;
}

void
remember_answer(const CacheKey *key, const Question *question, SandboxResult result)
{
	Slot	   *slot = slot_for(key);
	double		life_ms = key->writes < 0 || key->reads_clock ? SHORT_LIFE_MS : LIFE_MS;
	void	   *answer = MemoryContextAlloc(TopMemoryContext, question->answer_size);
	int			weak_answers = question->is_firm ? 0 : 1 + (slot->key.hash == key->hash ? Min(slot->weak_answers, QUICK_RETRIES) : 0);
	bool		has_overrun = !stopwatch_has_waited() && stopwatch_ms() > OVERRUN_BUDGETS * probe_budget_ms;

	if (!question->is_firm)
		life_ms = result != SANDBOX_FAILED && !has_overrun && weak_answers <= QUICK_RETRIES ? 0 :
			result == SANDBOX_FAILED || stopwatch_has_waited() ? SHORT_LIFE_MS : life_ms;
	if (slot->answer)
		pfree(slot->answer);
	*slot = (Slot) {
		.key = *key, .tolerance = question->tolerance, .expires_ms = now_ms() + life_ms,
		.weak_answers = weak_answers, .rollbacks = rollbacks, .own_writes = (int64) pgWalUsage.wal_records,
		.answer_size = question->answer_size, .answer = memcpy(answer, question->answer, question->answer_size),
	};
}
