/*
 * Keeps a copy of the parsed statement beside its plan, so that the executor's hooks can plan it again.
 *
 * The plan cache copies a plan, and a PlannedStmt has no field for extensions. So the link is a pair of items in its
 * list of dependencies. One names the source. The other looks like a function, and "changing" that function makes
 * the cache drop the plan.
 */
#include "auto/source.h"

#include "utils/inval.h"
#include "utils/syscache.h"

/* No system cache has a negative number. */
#define HANDLE_ITEM (-7654)
#define SOURCE_ITEM (-7655)
/* Plans that are made but never run leave their sources unclaimed. Only the latest are kept. */
#define MAX_UNCLAIMED 8

/* The latest to be used is first. */
static dlist_head sources = DLIST_STATIC_INIT(sources);
static Source *unclaimed[MAX_UNCLAIMED];

static void
forget_source(void *argument)
{
	Source	   *source = argument;

	dlist_delete(&source->link);
	if (unclaimed[source->serial % MAX_UNCLAIMED] == source)
		unclaimed[source->serial % MAX_UNCLAIMED] = NULL;
}

/* It belongs to the caller's memory until the plan is made, so that an error frees it. */
Source *
new_source(const Query *query, int options, bool has_bound_params)
{
	static uint32 last_serial;
	MemoryContext context = AllocSetContextCreate(CurrentMemoryContext, "rowcast source", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Source	   *source = palloc0(sizeof(Source));

	source->context = context;
	source->serial = ++last_serial;
	source->query = (Query *) copyObjectImpl(query);
	source->options = options;
	source->has_bound_params = has_bound_params;
	source->constants = constants_of(source->query);
	source->on_delete = (MemoryContextCallback) {.func = forget_source, .arg = source};
	dlist_push_head(&sources, &source->link);
	MemoryContextRegisterResetCallback(context, &source->on_delete);
	MemoryContextSwitchTo(caller);
	return source;
}

static void
add_item(PlannedStmt *plan, int kind, uint32 value)
{
	PlanInvalItem *item = makeNode(PlanInvalItem);

	item->cacheId = kind;
	item->hashValue = value;
	plan->invalItems = lappend(plan->invalItems, item);
}

static bool
read_item(const PlannedStmt *plan, int kind, uint32 *value)
{
	for (int i = list_length(plan->invalItems) - 1; i >= 0; i--)
	{
		const PlanInvalItem *item = list_nth(plan->invalItems, i);

		if (item->cacheId == kind)
		{
			*value = item->hashValue;
			return true;
		}
	}
	return false;
}

/* A hash of 0 would stand for every function. */
static uint32
function_hash(uint32 handle)
{
	return Max(handle, 1);
}

void
depend_on_handle(PlannedStmt *plan, uint32 handle)
{
	add_item(plan, PROCOID, function_hash(handle));
}

void
tag_plan(PlannedStmt *plan, uint32 handle, Source *source)
{
	depend_on_handle(plan, handle);
	add_item(plan, HANDLE_ITEM, handle);
	if (source == NULL)
		return;
	add_item(plan, SOURCE_ITEM, source->serial);

	/* The memory in which the plan was made may be gone before the cache's copy first runs. */
	Source	  **slot = &unclaimed[source->serial % MAX_UNCLAIMED];

	if (*slot)
		MemoryContextDelete((*slot)->context);
	MemoryContextSetParent(source->context, TopMemoryContext);
	*slot = source;
}

bool
read_handle(const PlannedStmt *plan, uint32 *handle)
{
	return read_item(plan, HANDLE_ITEM, handle);
}

/* The first copy of the plan to run claims the source, which is then freed with that copy. */
Source *
source_of(const PlannedStmt *plan)
{
	uint32		serial;
	dlist_iter	iterator;

	if (!read_item(plan, SOURCE_ITEM, &serial))
		return NULL;
	dlist_foreach(iterator, &sources)
	{
		Source	   *source = dlist_container(Source, link, iterator.cur);

		if (source->serial != serial)
			continue;
		if (source->owner == NULL)
		{
			source->owner = plan;
			unclaimed[serial % MAX_UNCLAIMED] = NULL;
			MemoryContextSetParent(source->context, GetMemoryChunkContext((void *) plan));
		}
		dlist_move_head(&sources, &source->link);
		return source->owner == plan ? source : NULL;
	}
	return NULL;
}

void
invalidate_plans(uint32 handle)
{
	CallSyscacheCallbacks(PROCOID, function_hash(handle));
}
