/*
 * Stands in for Valgrind's memcheck.h in the server that scripts/postgres/build compiles.
 *
 * AddressSanitizer knows only malloc's blocks, so it would miss an overrun or a use after pfree inside a memory context.
 * PostgreSQL already tells Valgrind which bytes of its contexts and shared buffers may be touched. These macros tell
 * AddressSanitizer instead, and do nothing unless its runtime is loaded.
 */
#ifndef MEMCHECK_H
#define MEMCHECK_H

#include <stddef.h>

extern void __asan_poison_memory_region(const volatile void *address, size_t size) __attribute__((weak));
extern void __asan_unpoison_memory_region(const volatile void *address, size_t size) __attribute__((weak));

#define CALL_IF_LOADED(function, address, size) (function ? function(address, size) : (void) 0)

#define VALGRIND_MAKE_MEM_NOACCESS(address, size) CALL_IF_LOADED(__asan_poison_memory_region, address, size)
#define VALGRIND_MAKE_MEM_DEFINED(address, size) CALL_IF_LOADED(__asan_unpoison_memory_region, address, size)
#define VALGRIND_MAKE_MEM_UNDEFINED(address, size) VALGRIND_MAKE_MEM_DEFINED(address, size)
#define VALGRIND_MEMPOOL_ALLOC(context, address, size) VALGRIND_MAKE_MEM_DEFINED(address, size)

/* A server with assertions wipes each chunk that it frees, and marks it then. */
#define VALGRIND_MEMPOOL_FREE(context, address) ((void) 0)
#define VALGRIND_MEMPOOL_CHANGE(context, old_address, address, size) ((void) 0)
#define VALGRIND_CREATE_MEMPOOL(context, red_zone, is_zeroed) ((void) 0)
#define VALGRIND_DESTROY_MEMPOOL(context) ((void) 0)
#define VALGRIND_CHECK_MEM_IS_DEFINED(address, size) ((void) 0)

#endif
