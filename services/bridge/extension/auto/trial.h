/* Trials: other plans for a sampled call, run by a background worker in idle time. */
#ifndef ROWCAST_TRIAL_H
#define ROWCAST_TRIAL_H

#include "auto/source.h"
#include "auto/store.h"

#include "postmaster/bgworker.h"

#pragma GCC visibility push(hidden)

/* sample.c */

/* Takes on the caller's role and settings, and locks its tables. NULL if they have changed since. */
extern Source *restore_sample(const Job *job, char *statement, ParamListInfo *params);

/* trial.c */

/* Whether this is the trial's worker, or one of its parallel workers. */
extern bool is_trial_process(void);
extern void install_trial_clock(void);

/* supervisor.c: the coordinator's side */

/* Starts the job's trial if the machine has time for it. */
extern void offer_job(Store *store, dsm_handle handle, const Job *job);
/* Ends the trial if it is late or in the way. Returns whether one is running. */
extern bool supervise_trial(void);
extern bool is_trial_of(const Store *store);

/* workers.c */

/* False if the server has no free slot. `handle` may be NULL. */
extern bool start_worker(const char *type, const char *function, BackgroundWorkerHandle **handle);

/* machine.c */

/* How many processors have lately been idle; or 0, if the system does not say. */
extern double idle_processors(void);
/* The CPU time of another process, or 0. */
extern double cpu_ms_of(pid_t pid);
extern void lower_priority(pid_t pid);
/* Whether any process waits for a lock of the trial's, or the database is to be dropped, renamed or copied. */
extern bool is_in_the_way(pid_t pid, Oid database);

#pragma GCC visibility pop

#endif
