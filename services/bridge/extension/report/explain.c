/*
 * Adds what Rowcast did to EXPLAIN. The executor ends while the plan's group in the output is still open, so writing
 * from that hook keeps JSON, XML and YAML valid on every version.
 */
#include "report/report.h"

typedef struct Note
{
	const char *label;
	const char *text;
} Note;

typedef struct Explaining
{
	ExplainState *output;
	const PlannedStmt *plan;	/* NULL until it is planned */
	Report		report;
	const char *choice;			/* in mode auto */
	const char *choice_reason;
	const char *rescue_plan;
	List	   *notes;
	Oid			role;			/* who asked */
	MemoryContext context;		/* lasts as long as the EXPLAIN */
} Explaining;

static Explaining *explaining;

/* A SECURITY DEFINER function that the planner calls may plan statements on tables that the role cannot read. */
bool
wants_explain_notes(void)
{
	return explaining && explaining->plan == NULL && explaining->role == GetUserId();
}

void
add_explain_note(const char *label, const char *text)
{
	ListCell   *cell;

	if (!wants_explain_notes())
		return;
	/* A table can be in several blocks, and a statement can be planned more than once. */
	foreach(cell, explaining->notes)
		if (strcmp(((Note *) lfirst(cell))->label, label) == 0 && strcmp(((Note *) lfirst(cell))->text, text) == 0)
			return;

	MemoryContext caller = MemoryContextSwitchTo(explaining->context);
	Note	   *note = palloc(sizeof(Note));

	*note = (Note) {pstrdup(label), pstrdup(text)};
	explaining->notes = lappend(explaining->notes, note);
	MemoryContextSwitchTo(caller);
}

/* As in "5 from the model; 2 from the model and probes". Nothing if all are the model's. */
static void
write_sources(ExplainState *output, const char *prefix)
{
	static const char *const names[SOURCE_SETS] = {
		[SOURCE_MODEL] = "the model", [SOURCE_PROBE] = "probes", [SOURCE_EXECUTION] = "execution",
		[SOURCE_MODEL | SOURCE_PROBE] = "the model and probes", [SOURCE_MODEL | SOURCE_EXECUTION] = "the model and execution",
		[SOURCE_PROBE | SOURCE_EXECUTION] = "probes and execution", [SOURCE_SETS - 1] = "the model, probes and execution",
	};
	const Report *report = &explaining->report;
	StringInfoData text;

	if (report->counts_from[SOURCE_MODEL] == report->counts)
		return;
	initStringInfo(&text);
	for (int sources = 1; sources < SOURCE_SETS; sources++)
		if (report->counts_from[sources] > 0)
			appendStringInfo(&text, "%s%d from %s", text.len > 0 ? "; " : "", report->counts_from[sources], names[sources]);
	ExplainPropertyText(psprintf("%sSources", prefix), text.data, output);
}

/* Joins the notes of one label into one property, since JSON allows a key only once. */
static void
write_notes(ExplainState *output, const char *prefix)
{
	List	   *notes = list_copy(explaining->notes);

	write_sources(output, prefix);
	while (notes != NIL)
	{
		const char *label = ((Note *) linitial(notes))->label;
		StringInfoData texts;
		ListCell   *cell;

		initStringInfo(&texts);
		foreach(cell, notes)
		{
			const Note *note = lfirst(cell);

			if (strcmp(note->label, label) != 0)
				continue;
			appendStringInfo(&texts, "%s%s", texts.len > 0 ? "; " : "", note->text);
			notes = foreach_delete_current(notes, cell);
		}
		/* Where no count was used, everything was left to PostgreSQL. */
		if (explaining->report.counts > 0 || strcmp(label, LEFT_LABEL) != 0)
			ExplainPropertyText(psprintf("%s%s", prefix, label), texts.data, output);
	}
}

/* Keeps the report of the first plan that is finished under the EXPLAIN, which is the one that it shows. */
void
offer_report(const PlannedStmt *plan, const Report *report)
{
	if (explaining && explaining->plan == NULL)
	{
		explaining->plan = plan;
		explaining->report = *report;
	}
}

/* Keeps the guard's choice under rowcast.mode = auto, which is shown in place of the report. */
void
offer_verdict(const PlannedStmt *plan, const char *choice, const char *reason)
{
	if (explaining == NULL || explaining->choice)
		return;
	/* What was said of a candidate that is not run would mislead. */
	if (strcmp(choice, "postgres") == 0)
	{
		explaining->report = (Report) {0};
		explaining->notes = NIL;
	}
	explaining->plan = plan;
	explaining->choice = MemoryContextStrdup(explaining->context, choice);
	explaining->choice_reason = MemoryContextStrdup(explaining->context, reason);
}

void
offer_rescue(const PlannedStmt *plan, const char *choice, const char *reason, const char *outline)
{
	if (explaining == NULL || explaining->plan != plan)
		return;
	explaining->choice = MemoryContextStrdup(explaining->context, choice);
	explaining->choice_reason = MemoryContextStrdup(explaining->context, reason);
	explaining->rescue_plan = MemoryContextStrdup(explaining->context, outline);
}

static void
write_rescue_lines(ExplainState *output)
{
	char	   *rest;

	ExplainPropertyText("Rowcast Rescue Plan", "", output);
	for (char *line = strtok_r(pstrdup(explaining->rescue_plan), "\n", &rest); line; line = strtok_r(NULL, "\n", &rest))
		appendStringInfo(output->str, "%*s%s\n", 2 * output->indent + 2, "", line);
}

/* Writes the guard's choice, in any format. */
static void
write_verdict(ExplainState *output)
{
	if (output->format == EXPLAIN_FORMAT_TEXT)
	{
		ExplainPropertyText("Rowcast", psprintf("auto, %s %s. %s", explaining->rescue_plan ? "rescued by choice" : "choice",
												explaining->choice, explaining->choice_reason), output);
		if (explaining->rescue_plan)
			write_rescue_lines(output);
		write_notes(output, "Rowcast ");
		return;
	}
	ExplainOpenGroup("Rowcast", "Rowcast", true, output);
	ExplainPropertyText("Mode", "auto", output);
	ExplainPropertyBool("Used", strcmp(explaining->choice, "postgres") != 0, output);
	ExplainPropertyText("Choice", explaining->choice, output);
	ExplainPropertyInteger("Counts", NULL, explaining->report.counts, output);
	ExplainPropertyText("Reason", explaining->choice_reason, output);
	if (explaining->rescue_plan)
		ExplainPropertyText("Rescue Plan", explaining->rescue_plan, output);
	write_notes(output, "");
	ExplainCloseGroup("Rowcast", "Rowcast", true, output);
}

/* Why some or all of the statement has no counts, or NULL. */
static const char *
reason_in(const Report *report)
{
	if (report->outcome == OUTCOME_ANSWERED && report->detail[0] != '\0')
		return psprintf("the model declined a part: %s", report->detail);
	if (report->outcome == OUTCOME_ANSWERED && report->counts > 0)
		return NULL;
	return psprintf("%s%s%s", outcome_text(report->outcome), report->detail[0] ? ": " : "", report->detail);
}

/* Writes the lines of the text format. */
static void
write_text(ExplainState *output, const Report *report)
{
	const char *reason = reason_in(report);
	StringInfoData line;

	initStringInfo(&line);
	if (report->counts == 0)
		appendStringInfoString(&line, "not used");
	else
		appendStringInfo(&line, report->mode == MODE_ON ? "used, %d count%s applied" : "shadow, %d count%s compared",
						 report->counts, report->counts == 1 ? "" : "s");
	if (report->requests > 0)
		appendStringInfo(&line, ", %d request%s, %.3f ms", report->requests, report->requests == 1 ? "" : "s",
						 report->elapsed_ms);
	if (reason)
		appendStringInfo(&line, " (%s)", reason);
	ExplainPropertyText("Rowcast", line.data, output);
	if (report->differences[0].tables)
		ExplainPropertyText("Rowcast Largest Difference", describe_difference(&report->differences[0]), output);
	write_notes(output, "Rowcast ");
}

/* Writes the group of the JSON, XML and YAML formats. */
static void
write_group(ExplainState *output, const Report *report)
{
	const char *reason = reason_in(report);

	ExplainOpenGroup("Rowcast", "Rowcast", true, output);
	ExplainPropertyText("Mode", report->mode == MODE_ON ? "on" : "shadow", output);
	ExplainPropertyBool("Used", report->mode == MODE_ON && report->counts > 0, output);
	ExplainPropertyText("Outcome", outcome_name(report->outcome), output);
	ExplainPropertyInteger("Counts", NULL, report->counts, output);
	ExplainPropertyInteger("Requests", NULL, report->requests, output);
	ExplainPropertyFloat("Time", "ms", report->elapsed_ms, 3, output);
	if (reason)
		ExplainPropertyText("Reason", reason, output);
	if (report->differences[0].tables)
		ExplainPropertyText("Largest Difference", describe_difference(&report->differences[0]), output);
	write_notes(output, "");
	ExplainCloseGroup("Rowcast", "Rowcast", true, output);
}

bool
is_explained_plan(const PlannedStmt *plan)
{
	return explaining && explaining->plan == plan;
}

void
write_explain_report(void)
{
	/* COSTS OFF asks for output that does not vary. */
	if (!settings.explain || !(explaining->output->costs || explaining->output->summary))
		return;
	if (explaining->choice)
		write_verdict(explaining->output);
	else if (explaining->output->format == EXPLAIN_FORMAT_TEXT)
		write_text(explaining->output, &explaining->report);
	else
		write_group(explaining->output, &explaining->report);
}

/* Collects the report and the notes for the length of one EXPLAIN. */
void
explain_with_report(ExplainOneQuery_hook_type explain, Query *query, int options, IntoClause *into, ExplainState *output,
					const char *text, ParamListInfo params, QueryEnvironment *environment)
{
	Explaining *outer = explaining;
	Explaining	state = {.output = output, .role = GetUserId(), .context = CurrentMemoryContext};

	explaining = settings.mode == MODE_OFF ? NULL : &state;
	PG_TRY();
	{
		explain(query, options, into, output, text, params, environment);
	}
	PG_FINALLY();
	{
		explaining = outer;
	}
	PG_END_TRY();
}
