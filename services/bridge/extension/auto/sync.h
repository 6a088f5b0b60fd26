/* Keeping a database's store and its daemon in step. docs/reference/protocol.md describes POST /v1/sync. */
#ifndef ROWCAST_SYNC_H
#define ROWCAST_SYNC_H

#include "auto/store.h"

#pragma GCC visibility push(hidden)

/* sync.c */

/* `unanswered` keeps a request whose reply was lost, to be sent again. Its memory must last. */
extern void sync_store(Store *store, StringInfo unanswered, double timeout_ms);
/* For the SQL functions: syncs this database now, if it has a store. */
extern void await_sync(void);
/* False once the daemon has refused connections for a while. It also keeps the coordinator running. */
extern bool is_daemon_on(Store *store);
extern void write_subject(StringInfo out, const Subject *subject);
/* Writes the key `skeleton` after a comma, if there is one. */
extern void write_skeleton(StringInfo out, const uint8 *bytes);

/* coordinator.c */
extern void ensure_coordinator(void);
extern void wake_coordinator(void);

#pragma GCC visibility pop

#endif
