// The shim's interface names no verbs type, so that it builds without rdma-core.
// Functions that return int give 0 or a count on success, and -errno on failure.
#ifndef HEAL_SHIM_H
#define HEAL_SHIM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// No queue is deeper, so one call can always post or poll everything.
#define HEAL_MAX_DEPTH 160

enum { HEAL_LOCAL, HEAL_WRITABLE, HEAL_READABLE, HEAL_REGIONS };
enum { HEAL_RECEIVE, HEAL_SEND, HEAL_WRITE_NOTIFY, HEAL_WRITE, HEAL_READ };

struct heal_region {
	uint8_t *bytes;
	size_t size;
	uint32_t remote_key;
};

struct heal_work {
	uint64_t id, remote_address;
	uint32_t offset, length, remote_key, immediate;
	uint8_t op;
	bool signalled;
};

struct heal_completion {
	uint64_t id;
	uint32_t length, immediate;
	int status;
	bool received, unanswered;
};

struct heal_port {
	uint32_t mtu_bytes;
	uint16_t lid;
	bool active, needs_global;
};

struct heal_path {
	uint32_t remote_number, remote_sequence, local_sequence, mtu_bytes;
	uint16_t lid;
	uint8_t gid[16], gid_index;
	bool global;
};

struct heal_queue_pair {
	// Set by the caller of heal_create, as are the regions' sizes.
	uint32_t send_depth, receive_depth;
	uint8_t port;

	struct heal_region regions[HEAL_REGIONS];
	uint32_t number, inline_bytes;
	int channel_fd;
	const char *failed_step;
	struct heal_verbs *verbs;

	// Only heal_post reads this.
	struct heal_work work[2 * HEAL_MAX_DEPTH];
	// Only heal_poll writes these. While armed, a new completion makes channel_fd readable.
	struct heal_completion done[2 * HEAL_MAX_DEPTH];
	bool armed;
};

bool heal_has_verbs(void);
// heal_load returns NULL, or a message that the caller frees.
char *heal_load(const char *library);
const char *heal_status_text(int status);

int heal_open(const char *name, void **device);
int heal_close(void *device);
int heal_query_port(void *device, uint8_t port, struct heal_port *out);

// heal_destroy follows heal_create even when that failed.
int heal_create(void *device, struct heal_queue_pair *pair);
int heal_connect(struct heal_queue_pair *pair, const struct heal_path *path);
int heal_post(struct heal_queue_pair *pair, int count);
int heal_poll(struct heal_queue_pair *pair, bool event, int64_t spin_ns);
int heal_abort(struct heal_queue_pair *pair);
int heal_destroy(struct heal_queue_pair *pair);

#endif
