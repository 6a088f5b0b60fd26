/*
 * Carries one call from its backend to the trial's worker: the parsed statement, its parameters, its role and the
 * session's settings. The format is a series of zero-ended strings, and then the parameters as a parallel query sends them.
 */
#include "auto/execution.h"
#include "auto/settings.h"
#include "auto/trial.h"

#include "access/relation.h"
#include "catalog/pg_class.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "rewrite/rowsecurity.h"
#include "storage/lmgr.h"
#include "utils/datum.h"
#include "utils/guc_tables.h"
#include "utils/rel.h"

/* A statement with more than this in its constants and parameters gets no trials. */
#define MAX_VALUE_BYTES (64 * 1024)
/* If its caller's process is ended, a sample is tried after this long. */
#define LONGEST_CALL_MS 60000

typedef struct Contents
{
	List	   *tables;			/* of RangeTblEntry */
	Bitmapset  *parameters;
	uint32		values;
	Size		value_bytes;
	bool		has_private_value;
} Contents;

/* Settings that belong to a session or a transaction, and not to how a statement is planned or what it sees. */
static const char *const unsent_prefixes[] = {
	"role", "session_authorization", "transaction_", "default_transaction_", "statement_timeout", "lock_timeout", "idle_",
	"client_", "application_name", "log_", "debug_print", "exit_on_error", "seed", "temp_buffers", "rowcast.mode",
	"rowcast.daemon", "rowcast.token", "rowcast.timeout", "pg_stat_statements.", "auto_explain.", "track_",
};

static void
add_value(Contents *contents, Datum value, bool is_null, bool is_by_value, int length)
{
	Size		size = is_null ? 0 : datumGetSize(value, is_by_value, length);

	contents->value_bytes += size;
	if (contents->value_bytes <= MAX_VALUE_BYTES)
		contents->values = mix(contents->values, hash_bytes(is_by_value || is_null ? (const void *) &value : DatumGetPointer(value), (int) size));
}

static bool
find_contents(Node *node, Contents *contents)
{
	if (node == NULL)
		return false;
	if (IsA(node, RangeTblEntry))
	{
		/* Before 16, an expanded view's relid does not survive nodeToString. Its subquery names the view again. */
		if (OidIsValid(((RangeTblEntry *) node)->relid) && (PG_VERSION_NUM >= 160000 || ((RangeTblEntry *) node)->rtekind == RTE_RELATION))
			contents->tables = lappend(contents->tables, node);
		return false;
	}
	if (IsA(node, Const))
		add_value(contents, ((Const *) node)->constvalue, ((Const *) node)->constisnull, ((Const *) node)->constbyval, ((Const *) node)->constlen);
	if (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN)
		contents->parameters = bms_add_member(contents->parameters, ((Param *) node)->paramid);
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, find_contents, contents, QTW_EXAMINE_RTES_BEFORE);
	return expression_tree_walker(node, find_contents, contents);
}

static uint32
hash_node(const void *node)
{
	const char *text = nodeToString(node);

	return hash_bytes((const unsigned char *) text, (int) strlen(text));
}

/* Planning a statement over columns that have changed could crash. Policies decide what it may see. */
static uint32
hash_definition(Relation table)
{
	TupleDesc	columns = RelationGetDescr(table);
	uint32		hash = mix(table->rd_rel->relkind, table->rd_rel->relrowsecurity + 2 * table->rd_rel->relforcerowsecurity);
	ListCell   *cell;

	for (int i = 0; i < columns->natts; i++)
		hash = mix(mix(hash, TupleDescAttr(columns, i)->atttypid), TupleDescAttr(columns, i)->attcollation);
	foreach(cell, table->rd_rsdesc ? table->rd_rsdesc->policies : NIL)
		hash = mix(mix(hash, hash_node(((RowSecurityPolicy *) lfirst(cell))->qual)),
				   hash_bytes((const unsigned char *) ((RowSecurityPolicy *) lfirst(cell))->roles, VARSIZE(((RowSecurityPolicy *) lfirst(cell))->roles)));
	return hash;
}

/* The tables must be locked. 0 if one is gone, or is such that only its own session can read it. */
static uint32
hash_definitions(const List *tables)
{
	uint32		hash = 0;
	ListCell   *cell;

	foreach(cell, tables)
	{
		Relation	table = RelationIdGetRelation(lfirst_node(RangeTblEntry, cell)->relid);

		if (table == NULL)
			return 0;

		bool		is_private = table->rd_rel->relpersistence == RELPERSISTENCE_TEMP;

		hash = mix(hash, hash_definition(table));
		RelationClose(table);
		if (is_private)
			return 0;
	}
	return hash | 1;
}

/*
 * A record of no named type is laid out by a number that means another layout in another process. A value that is stored
 * apart from its row may be gone by the time of a trial.
 */
static bool
is_private_value(const ParamExternData *param, int16 length)
{
	const char *value = DatumGetPointer(param->value);

	return !param->isnull && (param->ptype == RECORDOID || param->ptype == RECORDARRAYOID ||
							  (length == -1 && VARATT_IS_EXTERNAL_NON_EXPANDED(value)));
}

/* A speculative fetch, as the planner makes, raises no error. */
static ParamListInfo
used_parameters(ParamListInfo params, Contents *contents)
{
	ParamListInfo used = makeParamList(params ? params->numParams : 0);

	for (int id = 1; id <= used->numParams; id++)
	{
		ParamExternData *param = &used->params[id - 1];
		ParamExternData workspace;
		int16		length;
		bool		is_by_value;

		*param = (ParamExternData) {.isnull = true};
		if (bms_is_member(id, contents->parameters))
			*param = params->paramFetch ? *params->paramFetch(params, id, true, &workspace) : params->params[id - 1];
		if (!OidIsValid(param->ptype))
			continue;
		get_typlenbyval(param->ptype, &length, &is_by_value);
		contents->has_private_value |= is_private_value(param, length);
		add_value(contents, param->value, param->isnull, is_by_value, length);
	}
	return used;
}

static void
append_string(StringInfo out, const char *text)
{
	appendBinaryStringInfo(out, text, (int) strlen(text) + 1);
}

static char *
next_string(char **at)
{
	char	   *text = *at;

	*at += strlen(text) + 1;
	return text;
}

static bool
is_sent(const struct config_generic *setting)
{
	for (size_t i = 0; i < lengthof(unsent_prefixes); i++)
		if (strncmp(setting->name, unsent_prefixes[i], strlen(unsent_prefixes[i])) == 0)
			return false;
	return setting->source > PGC_S_ARGV && setting->context >= PGC_SUSET;
}

/* Each goes with the authority that it was set with, so that a worker grants nothing that the session was refused. */
static void
append_settings(StringInfo out)
{
	int			count;
	struct config_generic **all = all_settings(&count);

	for (int i = 0; i < count; i++)
	{
		const char *value = is_sent(all[i]) ? GetConfigOption(all[i]->name, true, false) : NULL;

		if (value == NULL)
			continue;
		append_string(out, all[i]->name);
		append_string(out, value);
		append_string(out, all[i]->scontext == PGC_USERSET || all[i]->scontext == PGC_BACKEND ? "user" : "superuser");
	}
	append_string(out, "");
}

uint32
queue_sample(Store *store, const Execution *execution, double ms, double stake_ms)
{
	const Source *source = execution->source;
	const Supply *supply = &execution->supply;
	Contents	contents = {0};
	StringInfoData out;

	/* A trigger's transition tables are in its own process. */
	if (execution->query->queryEnv || !has_room_for_job(store, &execution->subject, stake_ms))
		return 0;
	find_contents((Node *) source->query, &contents);

	ParamListInfo params = used_parameters(execution->query->params, &contents);
	Job			job = {
		.subject = execution->subject, .query_id = source->query_id, .login_user = GetAuthenticatedUserId(),
		.session_user = GetSessionUserId(), .values = contents.values, .definitions = hash_definitions(contents.tables),
		.postgres_plan = source->plan_shape.hash, .features = source->plan_shape.features,
		.options = supply->count == 0 ? source->options : source->options & ~CURSOR_OPT_PARALLEL_OK,
		.has_bound_params = source->has_bound_params,
		.count = supply->may_fetch_more || supply->producer != execution->query->planstate ? 0 : supply->count,
		.caller_end = CALL_CANCELLED, .caller_ms = ms, .stake_ms = stake_ms, .ready_at_ms = now_ms() + LONGEST_CALL_MS,
		.trial_share = auto_settings.trial_share, .trial_timeout_ms = auto_settings.trial_timeout_ms,
		.is_forced = auto_settings.forcing == FORCE_TRIALS,
	};
	Size		param_bytes = EstimateParamListSpace(params);

	if (job.definitions == 0 || contents.has_private_value || contents.value_bytes > MAX_VALUE_BYTES || param_bytes > 2 * MAX_VALUE_BYTES)
		return 0;
	initStringInfo(&out);
	append_settings(&out);
	append_string(&out, nodeToString(source->query));
	enlargeStringInfo(&out, (int) param_bytes);

	char	   *end = out.data + out.len;

	SerializeParamList(params, &end);
	out.len = (int) (end - out.data);
	return queue_job(store, &job, &out);
}

static void
restore_settings(char **at)
{
	for (const char *name; *(name = next_string(at)) != '\0';)
	{
		const char *value = next_string(at);
		GucContext	authority = strcmp(next_string(at), "user") == 0 ? PGC_USERSET : PGC_SUSET;

		set_config_option(name, value, authority, PGC_S_SESSION, GUC_ACTION_SET, true, DEBUG1, false);
	}
}

Source *
restore_sample(const Job *job, char *statement, ParamListInfo *params)
{
	Source	   *source = palloc(sizeof(Source));
	Contents	contents = {0};
	ListCell   *cell;

	if (job->session_user != GetSessionUserId())
		SetSessionAuthorization(job->session_user, superuser_arg(job->session_user));
	SetUserIdAndSecContext(job->subject.user, SECURITY_LOCAL_USERID_CHANGE);
	restore_settings(&statement);
	/* As in a SECURITY DEFINER function, nothing that the statement calls can take on another role. */
	SetUserIdAndSecContext(job->subject.user, SECURITY_LOCAL_USERID_CHANGE | SECURITY_RESTRICTED_OPERATION);
	*source = (Source) {
		.context = CurrentMemoryContext, .query = stringToNode(next_string(&statement)), .options = job->options,
		.has_bound_params = job->has_bound_params, .query_id = job->query_id, .shape = job->subject.shape,
		.plan_shape = {job->postgres_plan, job->features, false},
	};
	*params = RestoreParamList(&statement);
	find_contents((Node *) source->query, &contents);
	/* Only the reading part of a write is tried. */
	foreach(cell, contents.tables)
	{
		RangeTblEntry *table = lfirst(cell);

		table->rellockmode = AccessShareLock;
		LockRelationOid(table->relid, AccessShareLock);
	}
	return hash_definitions(contents.tables) == job->definitions && is_repeatable(source) ? source : NULL;
}
