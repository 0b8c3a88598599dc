// Decides whether this build has verbs, and declares what is loaded from libibverbs.
#ifndef HEAL_LIBRARY_H
#define HEAL_LIBRARY_H

#include <errno.h>

#include "shim.h"

#if __has_include(<infiniband/verbs.h>)
#define HEAL_VERBS 1
#include <infiniband/verbs.h>

// Posting, polling and arming are inline in the header and need no symbol.
#define HEAL_SYMBOLS(X)                                                                  \
	X(get_device_list) X(free_device_list) X(get_device_name) X(open_device)         \
	X(close_device) X(query_port) X(alloc_pd) X(dealloc_pd) X(reg_mr) X(dereg_mr)    \
	X(create_comp_channel) X(destroy_comp_channel) X(create_cq) X(destroy_cq)        \
	X(get_cq_event) X(ack_cq_events) X(create_qp) X(modify_qp) X(destroy_qp)         \
	X(wc_status_str)

#define HEAL_DECLARE(name) __typeof__(&ibv_##name) name;
extern struct heal_library {
	HEAL_SYMBOLS(HEAL_DECLARE)
} heal_ibv;

// The result for a call that failed and should have set errno.
static inline int heal_failure(void) { return errno > 0 ? -errno : -EIO; }

// The result for a call that returns an errno value, or in some providers -1.
static inline int heal_result(int code) { return code < 0 ? heal_failure() : -code; }

#elif defined(HEAL_REQUIRE_VERBS)
#error "the verbs build tag needs rdma-core's headers: install libibverbs-dev (Debian) or rdma-core-devel (Fedora)"
#endif

#endif
