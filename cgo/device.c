//go:build cgo && linux

// Loads libibverbs and opens devices.

#include "library.h"

#ifdef HEAL_VERBS

#include <dlfcn.h>
#include <string.h>

struct heal_library heal_ibv;

bool heal_has_verbs(void) { return true; }

char *heal_load(const char *library) {
	void *handle = dlopen(library, RTLD_NOW);
	if (!handle)
		return strdup(dlerror());
	struct heal_library found;
#define HEAL_FIND(name)                                  \
	if (!(found.name = dlsym(handle, "ibv_" #name))) \
		return strdup("it has no ibv_" #name);
	HEAL_SYMBOLS(HEAL_FIND)
	heal_ibv = found;
	return NULL;
}

const char *heal_status_text(int status) { return heal_ibv.wc_status_str(status); }

int heal_open(const char *name, void **device) {
	struct ibv_device **list = heal_ibv.get_device_list(NULL);
	if (!list)
		return heal_failure();
	int result = -ENODEV;
	for (struct ibv_device **each = list; *each; each++) {
		if (strcmp(heal_ibv.get_device_name(*each), name) == 0) {
			*device = heal_ibv.open_device(*each);
			result = *device ? 0 : heal_failure();
			break;
		}
	}
	heal_ibv.free_device_list(list);
	return result;
}

int heal_close(void *device) { return heal_result(heal_ibv.close_device(device)); }

int heal_query_port(void *device, uint8_t port, struct heal_port *out) {
	// The exported symbol fills only the fields that every version has.
	struct ibv_port_attr attr = {0};
	int code = heal_ibv.query_port(device, port, (void *)&attr);
	if (code)
		return heal_result(code);
	out->mtu_bytes = 128u << attr.active_mtu;
	out->lid = attr.lid;
	out->active = attr.state == IBV_PORT_ACTIVE;
	out->needs_global = attr.flags & IBV_QPF_GRH_REQUIRED;
	return 0;
}

#else // Without the headers no device opens, so nothing below heal_open is reached.

bool heal_has_verbs(void) { return false; }
char *heal_load(const char *library) { return NULL; }
const char *heal_status_text(int status) { return ""; }
int heal_open(const char *name, void **device) { return -ENOSYS; }
int heal_close(void *device) { return -ENOSYS; }
int heal_query_port(void *device, uint8_t port, struct heal_port *out) { return -ENOSYS; }
int heal_create(void *device, struct heal_queue_pair *pair) { return -ENOSYS; }
int heal_connect(struct heal_queue_pair *pair, const struct heal_path *path) { return -ENOSYS; }
int heal_post(struct heal_queue_pair *pair, int count) { return -ENOSYS; }
int heal_poll(struct heal_queue_pair *pair, bool event, int64_t spin_ns) { return -ENOSYS; }
int heal_abort(struct heal_queue_pair *pair) { return -ENOSYS; }
int heal_destroy(struct heal_queue_pair *pair) { return -ENOSYS; }

#endif
