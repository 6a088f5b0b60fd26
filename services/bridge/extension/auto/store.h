/*
 * The memory that all backends of one database share: verdicts, pins, counters, and the calls that wait for trials.
 * It is a cache, and the daemon keeps what must last. None of it needs shared_preload_libraries.
 */
#ifndef ROWCAST_STORE_H
#define ROWCAST_STORE_H

#include "auto/verdict.h"
#include "daemon/daemon.h"

#include "port/atomics.h"
#include "storage/dsm.h"
#include "storage/lwlock.h"
#include "storage/proc.h"

#pragma GCC visibility push(hidden)

/* These make a store of about 3.5 MB. */
#define RECORD_BUCKETS 256
#define BUCKET_RECORDS 8
#define RECORD_LOCKS 16
#define EVENT_BYTES (128 * 1024)
#define MAX_JOBS 64
#define JOB_CHUNKS 256
#define JOB_CHUNK_BYTES 4096

#define MAX_STORES 64
#define MAX_KILLED_TRIALS 3
#define HISTOGRAM_BUCKETS 24
#define STOPPING_SLOTS 64

/* Whose plan gave a call its rows. */
typedef enum CallEnd
{
	CALL_POSTGRES,
	CALL_CANCELLED,
	CALL_CHOSEN,
	CALL_RESCUED
} CallEnd;

#define CALL_ENDS (CALL_RESCUED + 1)

/* What has happened since the daemon was last told. */
typedef struct Tally
{
	uint32		calls[CALL_ENDS];
	double		ms[CALL_ENDS];
	uint32		lost_calls;
	double		wasted_ms;
	double		trial_ms;		/* what the trials' worker took besides the trials that it reported */
	double		max_ms;
	uint32		histogram[HISTOGRAM_BUCKETS];
} Tally;

/* How long one plan of PostgreSQL's usually takes. */
typedef struct History
{
	uint32		plan;
	uint32		calls;
	float		usual_ms;
} History;

/* What is known of a statement as a whole, to notice that its plan has flipped. */
typedef struct Habit
{
	History		good;			/* the record's verdict has this plan's skeleton */
	History		recent;			/* the latest other plan */
	int			vain_calls;		/* in which rivals were planned for nothing; a lost race counts twice */
	float		quiet_ms;		/* the longest of those */
	uint32		fruitless;		/* the remedies that were planned for a call that PostgreSQL then finished */
	bool		was_generic;	/* of the good plan */
	/* What changed the plan is in a transaction from one of these on: the good plan's last run, or a second or two before. */
	TransactionId horizon;
	TransactionId earlier_horizons[2];
	double		shifted_at_ms;
} Habit;

typedef struct Record
{
	int64		query_id;		/* of its latest call */
	double		stake_ms;		/* the time that depends on it; the least is evicted first */
	bool		has_news;		/* the tally is not empty */
	Tally		tally;
	Habit		habit;			/* only in situation 0 */
	History		history;
	bool		is_described;	/* the daemon has its text */
	bool		is_searched;	/* it has had trials */
	bool		is_audited;		/* trials have judged the verdict */
	History		chosen;			/* of the verdict's plan */
	float		losses;			/* the recent calls in which the chosen plan was late or failed */
	int			lost_races;		/* of rivals that were new */
	float		quiet_ms;		/* no rescue before this time, since one was in vain */
	double		search_after_ms;	/* the calls must take this much longer before one is sampled */
	double		search_over_ms;	/* unless one alone takes longer than this */
	Verdict		verdict;
} Record;

/* A call that is to be tried with other plans. The statement itself is in the store's chunks. */
typedef struct Job
{
	uint32		id;				/* 0 if the slot is free */
	Subject		subject;
	int64		query_id;
	Oid			login_user;
	Oid			session_user;
	uint32		values;			/* a hash of its constants */
	uint32		definitions;	/* a hash of its tables' columns and policies */
	uint32		postgres_plan;
	int			features;
	int			options;		/* the planner's */
	bool		has_bound_params;
	uint64		count;			/* the rows that the caller wanted, or 0 for all */
	CallEnd		caller_end;
	double		caller_ms;
	double		stake_ms;
	double		ready_at_ms;	/* far off while the caller still runs */
	double		trial_share;	/* this and the next two are the caller's settings */
	int			trial_timeout_ms;
	bool		is_forced;
	int			starts;
	int			bytes;
	int			packed_bytes;
	int			killed_count;
	struct
	{
		uint32		switches;
		double		limit_ms;
	}			killed[MAX_KILLED_TRIALS];
} Job;

typedef struct Store
{
	uint32		id;
	Oid			database;
	char		database_json[8 * NAMEDATALEN];
	char		address[MAX_ADDRESS_LENGTH + 1];	/* of its daemon */
	char		token[MAX_TOKEN_LENGTH + 1];
	volatile bool is_retired;
	volatile double used_at_ms;
	volatile uint8 vain_remedies[32];	/* by bit of the switch: how often it was planned for nothing since it last won */
	volatile double repaid_at_ms;	/* when the time that rescues have wasted will be made up for; see memory.c */

	LWLock		lock;			/* guards what follows, up to the records */
	volatile double checked_at_ms;	/* when a sync last began */
	volatile double off_at_ms;	/* from when the daemon counts as stopped; infinite while it does not refuse */
	volatile bool is_urgent;	/* something should reach the daemon now */
	uint32		sequence;
	double		epoch;			/* 0 until the daemon has answered */
	double		version;
	volatile int pin_count;
	Pin			pins[MAX_PINS];
	int			event_bytes;
	char		events[EVENT_BYTES];	/* JSON objects, each followed by a comma */
	uint32		last_job;
	Job			jobs[MAX_JOBS];
	uint32		chunk_owners[JOB_CHUNKS];
	char		chunks[JOB_CHUNKS][JOB_CHUNK_BYTES];

	LWLockPadded record_locks[RECORD_LOCKS];
	Subject		subjects[RECORD_BUCKETS * BUCKET_RECORDS];	/* a free one has no user */
	Record		records[RECORD_BUCKETS * BUCKET_RECORDS];
} Store;

/* The trial that runs now. Only the coordinator and the trial's own processes write it. */
typedef struct RunningTrial
{
	volatile pid_t pid;
	dsm_handle	store;
	uint32		job;
	bool		is_busy;		/* it runs on credit */
	bool		keeps_priority;
	volatile bool is_unanswered;	/* the daemon did not say what to try next */
	volatile uint32 switches;
	volatile double limit_ms;
	volatile double late_at_cpu_ms; /* of all its processes */
	pg_atomic_uint64 ended_cpu_us;	/* of its parallel workers that have ended */
} RunningTrial;

typedef struct StoreSlot
{
	dsm_handle	handle;			/* DSM_HANDLE_INVALID if the slot is free */
	Oid			database;
	uint32		daemon;			/* a hash of its address and token */
} StoreSlot;

/* The little that is in the server's own shared memory, where a few kilobytes can always be had. */
typedef struct Anchor
{
	LWLock		lock;
	int			tranche;
	PGPROC	   *volatile coordinator;
	volatile double launched_at_ms;
	RunningTrial trial;
	volatile pid_t stopping[STOPPING_SLOTS];	/* by pid: leaders that are ending their parallel workers */
	StoreSlot	stores[MAX_STORES];
} Anchor;

/* store.c */

/* Raises an error if the server has no spare shared memory. */
extern Anchor *open_anchor(void);
/* The store of this session's database and daemon, which is made if need be; NULL if none can be had now. */
extern Store *open_store(void);
/* Whether open_store would find one. */
extern bool has_store(void);
/* What open_store last returned. It touches nothing, so it is safe while an error is handled. */
extern Store *current_store(void);
/* For background workers. NULL if the store is gone. */
extern dsm_segment *attach_store(dsm_handle handle);
extern void retire_store(int slot, Store *store);
/* Makes this process talk to the store's daemon. */
extern void use_daemon_of(const Store *store);
/* Writes the key `database`. */
extern void write_database(StringInfo out);

/* records.c */

typedef enum RecordAccess
{
	RECORD_READ,
	RECORD_WRITE,
	RECORD_CREATE
} RecordAccess;

/* Holds a lock only if it returns a record, as it always does with RECORD_CREATE. */
extern Record *lock_record(Store *store, const Subject *subject, RecordAccess access);
extern void unlock_record(Store *store, const Record *record);
/* Calls `visit` on every record, under its lock. */
extern void visit_records(Store *store, void (*visit) (const Subject *, Record *, void *), void *argument);
extern void clear_record(Record *record);
extern void set_verdict(Record *record, const Verdict *verdict);
extern bool find_pin(Store *store, int64 query_id, int64 shape, uint32 *switches);

/* jobs.c */

/* Whether a job with this stake would find a place, and its subject has none yet. */
extern bool has_room_for_job(Store *store, const Subject *subject, double stake_ms);
/* Returns the job's id, or 0. */
extern uint32 queue_job(Store *store, const Job *job, const StringInfoData *statement);
/* Holds the store's lock only if it returns a job. */
extern Job *lock_job(Store *store, uint32 id);
extern void remove_job(Store *store, uint32 id);
/* Drops the jobs of a subject or, with NULL, all. The caller holds the store's lock. */
extern void forget_jobs(Store *store, const Subject *subject);
/* Copies the job that has most at stake among those that are ready. */
extern bool find_ready_job(Store *store, Job *job);
/* Copies the job, and returns its statement; or NULL. */
extern char *read_job(Store *store, uint32 id, Job *job);

#pragma GCC visibility pop

#endif
