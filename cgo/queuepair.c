//go:build cgo && linux

// One reliable connection. It has a protection domain of its own, so its memory
// keys are good on no other queue pair.

#include "library.h"

#ifdef HEAL_VERBS

#include <arpa/inet.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum {
	ACK_TIMEOUT = 14,   // 4.096 us << 14 = 67 ms
	RETRIES = 6,        // half a second in all; soft-RoCE takes 7 to mean for ever
	RNR_TIMER = 12,     // 0.64 ms; 0 would mean 655 ms
	RNR_RETRIES = 6,    // 7 would mean for ever
	HOP_LIMIT = 64,
	INLINE_WISH = 256,
};

struct heal_verbs {
	struct ibv_pd *pd;
	struct ibv_mr *mrs[HEAL_REGIONS];
	struct ibv_comp_channel *channel;
	struct ibv_cq *cq;
	struct ibv_qp *qp;
	// Scratch for heal_post and heal_poll.
	struct ibv_send_wr sends[HEAL_MAX_DEPTH];
	struct ibv_recv_wr receives[HEAL_MAX_DEPTH];
	struct ibv_sge pieces[2 * HEAL_MAX_DEPTH];
	struct ibv_wc completions[2 * HEAL_MAX_DEPTH];
};

static int register_region(struct heal_queue_pair *pair, int index) {
	static const int access[HEAL_REGIONS] = {
		[HEAL_LOCAL] = IBV_ACCESS_LOCAL_WRITE,
		[HEAL_WRITABLE] = IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE,
		[HEAL_READABLE] = IBV_ACCESS_REMOTE_READ,
	};
	struct heal_region *region = &pair->regions[index];
	if (region->size == 0)
		return 0;
	// Whole pages, because pinning and the protection against fork work on those.
	size_t page = sysconf(_SC_PAGESIZE), rounded = (region->size + page - 1) / page * page;
	if (!(region->bytes = aligned_alloc(page, rounded)))
		return -ENOMEM;
	memset(region->bytes, 0, rounded);
	struct ibv_mr *mr = heal_ibv.reg_mr(pair->verbs->pd, region->bytes, region->size, access[index]);
	if (!mr)
		return heal_failure();
	pair->verbs->mrs[index] = mr;
	region->remote_key = mr->rkey;
	return 0;
}

// A device tells its inline limit only by refusing more.
static int create_qp(struct heal_queue_pair *pair) {
	struct heal_verbs *v = pair->verbs;
	for (uint32_t wish = INLINE_WISH;; wish = wish > 32 ? wish / 2 : 0) {
		struct ibv_qp_init_attr init = {
			.send_cq = v->cq, .recv_cq = v->cq, .qp_type = IBV_QPT_RC,
			.cap = {.max_send_wr = pair->send_depth, .max_recv_wr = pair->receive_depth,
				.max_send_sge = 1, .max_recv_sge = 1, .max_inline_data = wish},
		};
		if ((v->qp = heal_ibv.create_qp(v->pd, &init))) {
			pair->number = v->qp->qp_num;
			pair->inline_bytes = init.cap.max_inline_data;
			return 0;
		}
		if (wish == 0)
			return heal_failure();
	}
}

int heal_create(void *device, struct heal_queue_pair *pair) {
	struct ibv_context *context = device;
	int result;
	pair->failed_step = "allocate a protection domain";
	struct heal_verbs *v = pair->verbs = calloc(1, sizeof *v);
	if (!v || !(v->pd = heal_ibv.alloc_pd(context)))
		return heal_failure();

	pair->failed_step = "register memory";
	for (int i = 0; i < HEAL_REGIONS; i++)
		if ((result = register_region(pair, i)))
			return result;

	pair->failed_step = "create a completion queue";
	if (!(v->channel = heal_ibv.create_comp_channel(context)) || fcntl(v->channel->fd, F_SETFL, O_NONBLOCK))
		return heal_failure();
	pair->channel_fd = v->channel->fd;
	int vector = context->num_comp_vectors > 0 ? pair->channel_fd % context->num_comp_vectors : 0;
	if (!(v->cq = heal_ibv.create_cq(context, pair->send_depth + pair->receive_depth, NULL, v->channel, vector)))
		return heal_failure();

	pair->failed_step = "create a queue pair";
	if ((result = create_qp(pair)))
		return result;
	struct ibv_qp_attr attr = {
		.qp_state = IBV_QPS_INIT, .port_num = pair->port,
		.qp_access_flags = (v->mrs[HEAL_WRITABLE] ? IBV_ACCESS_REMOTE_WRITE : 0) |
				   (v->mrs[HEAL_READABLE] ? IBV_ACCESS_REMOTE_READ : 0),
	};
	return heal_result(heal_ibv.modify_qp(v->qp, &attr, IBV_QP_STATE | IBV_QP_PKEY_INDEX | IBV_QP_PORT | IBV_QP_ACCESS_FLAGS));
}

int heal_connect(struct heal_queue_pair *pair, const struct heal_path *path) {
	struct ibv_qp_attr attr = {
		.qp_state = IBV_QPS_RTR, .path_mtu = IBV_MTU_256,
		.dest_qp_num = path->remote_number, .rq_psn = path->remote_sequence,
		.max_dest_rd_atomic = 1, .min_rnr_timer = RNR_TIMER,
		.ah_attr = {.dlid = path->lid, .port_num = pair->port, .is_global = path->global},
	};
	while (attr.path_mtu < IBV_MTU_4096 && 256u << attr.path_mtu <= path->mtu_bytes)
		attr.path_mtu++;
	if (path->global) {
		memcpy(attr.ah_attr.grh.dgid.raw, path->gid, sizeof path->gid);
		attr.ah_attr.grh.sgid_index = path->gid_index;
		attr.ah_attr.grh.hop_limit = HOP_LIMIT;
	}
	int code = heal_ibv.modify_qp(pair->verbs->qp, &attr,
		IBV_QP_STATE | IBV_QP_AV | IBV_QP_PATH_MTU | IBV_QP_DEST_QPN | IBV_QP_RQ_PSN |
		IBV_QP_MAX_DEST_RD_ATOMIC | IBV_QP_MIN_RNR_TIMER);
	if (code)
		return heal_result(code);
	attr = (struct ibv_qp_attr){
		.qp_state = IBV_QPS_RTS, .sq_psn = path->local_sequence, .max_rd_atomic = 1,
		.timeout = ACK_TIMEOUT, .retry_cnt = RETRIES, .rnr_retry = RNR_RETRIES,
	};
	return heal_result(heal_ibv.modify_qp(pair->verbs->qp, &attr,
		IBV_QP_STATE | IBV_QP_SQ_PSN | IBV_QP_MAX_QP_RD_ATOMIC | IBV_QP_TIMEOUT | IBV_QP_RETRY_CNT | IBV_QP_RNR_RETRY));
}

static struct ibv_send_wr send_request(const struct heal_queue_pair *pair, const struct heal_work *work, struct ibv_sge *piece) {
	static const enum ibv_wr_opcode opcodes[] = {
		[HEAL_SEND] = IBV_WR_SEND_WITH_IMM, [HEAL_WRITE_NOTIFY] = IBV_WR_RDMA_WRITE_WITH_IMM,
		[HEAL_WRITE] = IBV_WR_RDMA_WRITE, [HEAL_READ] = IBV_WR_RDMA_READ,
	};
	bool inlined = work->op != HEAL_READ && work->length > 0 && work->length <= pair->inline_bytes;
	return (struct ibv_send_wr){
		.wr_id = work->id, .opcode = opcodes[work->op], .imm_data = htonl(work->immediate),
		.sg_list = piece, .num_sge = work->length > 0,
		.send_flags = (work->signalled ? IBV_SEND_SIGNALED : 0) | (inlined ? IBV_SEND_INLINE : 0),
		.wr.rdma = {.remote_addr = work->remote_address, .rkey = work->remote_key},
	};
}

// The receives go first, because a send may tell the other end of them.
int heal_post(struct heal_queue_pair *pair, int count) {
	struct heal_verbs *v = pair->verbs;
	const struct heal_region *local = &pair->regions[HEAL_LOCAL];
	uint32_t sends = 0, receives = 0;
	for (int i = 0; i < count; i++) {
		const struct heal_work *work = &pair->work[i];
		bool receive = work->op == HEAL_RECEIVE;
		if (work->op > HEAL_READ || (uint64_t)work->offset + work->length > local->size ||
		    (receive ? receives == pair->receive_depth : sends == pair->send_depth))
			return -EINVAL;
		struct ibv_sge *piece = &v->pieces[i];
		if (work->length > 0)
			*piece = (struct ibv_sge){(uintptr_t)local->bytes + work->offset, work->length, v->mrs[HEAL_LOCAL]->lkey};
		if (receive) {
			v->receives[receives] = (struct ibv_recv_wr){.wr_id = work->id, .sg_list = piece, .num_sge = work->length > 0};
			if (receives++ > 0)
				v->receives[receives - 2].next = &v->receives[receives - 1];
		} else {
			v->sends[sends] = send_request(pair, work, piece);
			if (sends++ > 0)
				v->sends[sends - 2].next = &v->sends[sends - 1];
		}
	}
	struct ibv_recv_wr *bad_receive;
	struct ibv_send_wr *bad_send;
	int code = receives ? ibv_post_recv(v->qp, v->receives, &bad_receive) : 0;
	if (!code && sends)
		code = ibv_post_send(v->qp, v->sends, &bad_send);
	return heal_result(code);
}

// collect adds to the count completions that pair->done already has.
static int collect(struct heal_queue_pair *pair, int count) {
	struct heal_verbs *v = pair->verbs;
	int more = ibv_poll_cq(v->cq, 2 * HEAL_MAX_DEPTH - count, v->completions);
	if (more < 0)
		return -EIO;
	for (int i = 0; i < more; i++) {
		const struct ibv_wc *wc = &v->completions[i];
		bool received = wc->status == IBV_WC_SUCCESS && (wc->opcode & IBV_WC_RECV);
		pair->done[count + i] = (struct heal_completion){
			.id = wc->wr_id, .status = wc->status, .received = received,
			.unanswered = wc->status == IBV_WC_RETRY_EXC_ERR,
			.length = received ? wc->byte_len : 0,
			.immediate = received && (wc->wc_flags & IBV_WC_WITH_IMM) ? ntohl(wc->imm_data) : 0,
		};
	}
	return count + more;
}

static int64_t now_ns(void) {
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

// Arms the queue unless spinning found something, or spin_ns is negative. It polls before arming, since
// some devices raise an event for completions that are already there, and again
// after, since others do not.
int heal_poll(struct heal_queue_pair *pair, bool event, int64_t spin_ns) {
	struct heal_verbs *v = pair->verbs;
	if (event) {
		struct ibv_cq *cq;
		void *unused;
		if (heal_ibv.get_cq_event(v->channel, &cq, &unused) == 0) {
			heal_ibv.ack_cq_events(cq, 1);
			pair->armed = false;
		} else if (errno != EAGAIN && errno != EINTR) {
			return heal_failure();
		}
	}
	int count = collect(pair, 0);
	if (count == 0 && spin_ns > 0)
		for (int64_t end = now_ns() + spin_ns; count == 0 && now_ns() < end;)
			count = collect(pair, 0);
	if (count < 0 || pair->armed || spin_ns < 0 || (count > 0 && spin_ns > 0))
		return count;
	int code = ibv_req_notify_cq(v->cq, 0);
	if (code)
		return heal_result(code);
	pair->armed = true;
	return collect(pair, count);
}

int heal_abort(struct heal_queue_pair *pair) {
	struct ibv_qp_attr attr = {.qp_state = IBV_QPS_ERR};
	return heal_result(heal_ibv.modify_qp(pair->verbs->qp, &attr, IBV_QP_STATE));
}

static int first_failure(int result, int code) { return result ? result : heal_result(code); }

int heal_destroy(struct heal_queue_pair *pair) {
	struct heal_verbs *v = pair->verbs;
	int result = 0;
	if (!v)
		return 0;
	if (v->qp)
		result = first_failure(result, heal_ibv.destroy_qp(v->qp));
	if (v->cq)
		result = first_failure(result, heal_ibv.destroy_cq(v->cq));
	if (v->channel)
		result = first_failure(result, heal_ibv.destroy_comp_channel(v->channel));
	for (int i = 0; i < HEAL_REGIONS; i++) {
		int code = v->mrs[i] ? heal_ibv.dereg_mr(v->mrs[i]) : 0;
		result = first_failure(result, code);
		// Memory that the device may still write is better lost than used again.
		if (!code)
			free(pair->regions[i].bytes);
	}
	if (v->pd)
		result = first_failure(result, heal_ibv.dealloc_pd(v->pd));
	free(v);
	return result;
}

#endif
