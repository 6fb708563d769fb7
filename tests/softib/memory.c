// SPDX-License-Identifier: GPL-2.0
/*
 * Protection domains and memory regions, and the adapter's way from a key and an address to memory.
 *
 * Kernel memory is reached by DMA address. Behind an IOMMU, an address that is not mapped is
 * reported. With bounce buffers the address is the buffer's, so a missing sync leaves stale data.
 * A user program has no way to sync, so its pages are pinned and reached directly.
 */

#include "softib.h"

#include <linux/mm.h>
#include <linux/xarray.h>

/* The low byte of a key is the consumer's to change. */
#define KEY_INDEX_SHIFT	8
/* What is copied without the payload. It covers an IU's header and the data of a LUN scan. */
#define HEAD_BYTES	296

static DEFINE_XARRAY_FLAGS(regions, XA_FLAGS_ALLOC1);
/* A look in the array for every key would be a tenth of all that a benchmark counts. */
static struct softib_mr *recent[SOFTIB_RECENT];

static struct softib_mr *find_region(struct softib_qp *qp, u32 key)
{
	u32 index = key >> KEY_INDEX_SHIFT;
	struct softib_mr *mr = recent[index % SOFTIB_RECENT];

	/* A region is freed under softib_lock once it is out of the array. */
	lockdep_assert_held(&softib_lock);
	if (!mr || mr->key >> KEY_INDEX_SHIFT != index)
		mr = recent[index % SOFTIB_RECENT] = xa_load(&regions, index);
	return mr && mr->ib.pd == qp->ib.pd ? mr : NULL;
}

static bool covers(const struct softib_mr *mr, const struct ib_sge *sge)
{
	return mr->kind == SOFTIB_MR_DMA ||
	       (sge->addr >= mr->start && sge->length <= mr->length &&
		sge->addr - mr->start <= mr->length - sge->length);
}

bool softib_may_access(struct softib_qp *qp, const struct ib_sge *sges, int count, int access)
{
	for (const struct ib_sge *sge = sges; sge < sges + count; sge++) {
		struct softib_mr *mr = find_region(qp, sge->lkey);

		if (!sge->length)
			continue;
		if (!mr || !mr->valid || mr->key != sge->lkey || (mr->access & access) != access ||
		    !covers(mr, sge))
			return false;
	}
	return true;
}

static void *follow_dma_address(struct softib_qp *qp, u64 address)
{
	struct iommu_domain *domain = to_softib(adapter, qp->ib.device)->domain;
	phys_addr_t physical = domain ? iommu_iova_to_phys(domain, address) : address;

	if (physical && pfn_valid(PHYS_PFN(physical)))
		return phys_to_virt(physical);
	softib_report("DMA at %#llx on %s, which is not mapped", address,
		      dev_name(&qp->ib.device->dev));
	return NULL;
}

/* Returns the memory at the cursor, cuts the length to what is contiguous, and moves past that. */
static void *next_piece(struct softib_cursor *cursor, u32 *length)
{
	struct softib_mr *mr;
	u64 address, offset;

	while (cursor->offset >= cursor->sge->length)
		cursor->offset -= cursor->sge++->length;
	address = cursor->sge->addr + cursor->offset;
	*length = min3(*length, cursor->sge->length - cursor->offset,
		       (u32)(PAGE_SIZE - offset_in_page(address)));
	cursor->offset += *length;

	mr = find_region(cursor->qp, cursor->sge->lkey);
	if (!mr)
		return NULL;
	if (mr->kind == SOFTIB_MR_DMA)
		return follow_dma_address(cursor->qp, address);
	offset = address - round_down(mr->start, (u64)mr->page_size);
	if (mr->kind == SOFTIB_MR_USER)
		return page_address(mr->pages[offset / PAGE_SIZE]) + offset % PAGE_SIZE;
	return follow_dma_address(cursor->qp,
				  mr->addresses[offset / mr->page_size] + offset % mr->page_size);
}

bool softib_read(struct softib_cursor *from, void *buffer, u32 length)
{
	for (u32 piece; (piece = length); length -= piece, buffer += piece) {
		const void *memory = next_piece(from, &piece);

		if (!memory)
			return false;
		memcpy(buffer, memory, piece);
	}
	return true;
}

bool softib_write(struct softib_cursor *to, const void *buffer, u32 length)
{
	for (u32 piece; (piece = length); length -= piece, buffer += piece) {
		void *memory = next_piece(to, &piece);

		if (!memory)
			return false;
		memcpy(memory, buffer, piece);
	}
	return true;
}

bool softib_copy(struct softib_cursor *to, struct softib_cursor *from, u32 length)
{
	if (!softib_payload)
		length = min(length, HEAD_BYTES);
	for (u32 piece; (piece = length); length -= piece) {
		const void *memory = next_piece(from, &piece);

		if (!memory || !softib_write(to, memory, piece))
			return false;
	}
	return true;
}

int softib_register(struct softib_qp *qp, const struct softib_send *send)
{
	struct softib_mr *mr = find_region(qp, send->registration.key);

	if (softib_misuse(qp, !mr || mr->kind != SOFTIB_MR_FAST || mr->valid,
			  "a registration of key %#x, which is not free", send->registration.key))
		return IB_WC_MW_BIND_ERR;
	mr->key = send->registration.key;
	mr->access = send->registration.access;
	mr->start = mr->ib.iova;
	mr->length = mr->ib.length;
	mr->page_size = mr->ib.page_size;
	mr->valid = true;
	return IB_WC_SUCCESS;
}

int softib_invalidate(struct softib_qp *qp, u32 key)
{
	struct softib_mr *mr = find_region(qp, key);

	if (softib_misuse(qp, !mr || mr->kind != SOFTIB_MR_FAST || (mr->valid && mr->key != key),
			  "an invalidation with the wrong key %#x", key))
		return IB_WC_MW_BIND_ERR;
	mr->valid = false;
	return IB_WC_SUCCESS;
}

static void free_region(struct softib_mr *mr)
{
	if (mr->kind == SOFTIB_MR_USER)
		unpin_user_pages_dirty_lock(mr->pages, mr->page_count, true);
	kvfree(mr->addresses);
	kfree(mr);
}

static int dereg_mr(struct ib_mr *ib, struct ib_udata *udata)
{
	struct softib_mr *mr = to_softib(mr, ib);

	xa_erase(&regions, ib->lkey >> KEY_INDEX_SHIFT);
	/* This waits for a transfer that found the region before. */
	scoped_guard(spinlock_irq, &softib_lock)
		recent[(ib->lkey >> KEY_INDEX_SHIFT) % SOFTIB_RECENT] = NULL;
	free_region(mr);
	return 0;
}

static struct softib_mr *new_region(enum softib_mr_kind kind, u32 pages)
{
	struct softib_mr *mr = kzalloc(sizeof(*mr), GFP_KERNEL);

	if (!mr)
		return NULL;
	mr->kind = kind;
	mr->page_room = pages;
	mr->addresses = kvmalloc_array(pages, sizeof(*mr->addresses), GFP_KERNEL);
	if (mr->addresses)
		return mr;
	kfree(mr);
	return NULL;
}

/* Gives the region its key, or frees it. */
static struct ib_mr *publish(struct softib_mr *mr)
{
	static u32 next_index;
	u32 index;

	/* Keys go round, so that a stale one is not soon another region's. */
	if (xa_alloc_cyclic(&regions, &index, mr, XA_LIMIT(1, U32_MAX >> KEY_INDEX_SHIFT),
			    &next_index, GFP_KERNEL) < 0) {
		free_region(mr);
		return ERR_PTR(-ENOMEM);
	}
	mr->key = index << KEY_INDEX_SHIFT;
	mr->ib.lkey = mr->key;
	mr->ib.rkey = mr->key;
	return &mr->ib;
}

static struct ib_mr *get_dma_mr(struct ib_pd *pd, int access)
{
	struct softib_mr *mr = new_region(SOFTIB_MR_DMA, 0);

	if (!mr)
		return ERR_PTR(-ENOMEM);
	mr->access = access;
	mr->valid = true;
	return publish(mr);
}

static struct ib_mr *alloc_mr(struct ib_pd *pd, enum ib_mr_type type, u32 pages)
{
	struct softib_mr *mr;

	if (type != IB_MR_TYPE_MEM_REG)
		return ERR_PTR(-EOPNOTSUPP);
	if (pages > softib_limits(pd->device)->region_pages) {
		softib_report("a region of %u pages is over the limit", pages);
		return ERR_PTR(-EINVAL);
	}
	mr = new_region(SOFTIB_MR_FAST, pages);
	return mr ? publish(mr) : ERR_PTR(-ENOMEM);
}

static int add_page(struct ib_mr *ib, u64 address)
{
	struct softib_mr *mr = to_softib(mr, ib);

	if (mr->page_count == mr->page_room)
		return -ENOMEM;
	mr->addresses[mr->page_count++] = address;
	return 0;
}

static int map_mr_sg(struct ib_mr *ib, struct scatterlist *list, int count, unsigned int *offset)
{
	to_softib(mr, ib)->page_count = 0;
	return ib_sg_to_pages(ib, list, count, offset, add_page);
}

static struct ib_mr *reg_user_mr(struct ib_pd *pd, u64 start, u64 length, u64 address, int access,
				 struct ib_dmah *dmah, struct ib_udata *udata)
{
	struct softib_mr *mr;
	int pinned;

	if (dmah || length > SZ_1G)
		return ERR_PTR(-EOPNOTSUPP);
	mr = new_region(SOFTIB_MR_USER, PFN_UP(offset_in_page(start) + length));
	if (!mr)
		return ERR_PTR(-ENOMEM);
	pinned = pin_user_pages_fast(start & PAGE_MASK, mr->page_room, FOLL_WRITE | FOLL_LONGTERM,
				     mr->pages);
	mr->page_count = max(pinned, 0);
	if (mr->page_count != mr->page_room) {
		free_region(mr);
		return ERR_PTR(-EFAULT);
	}
	mr->access = access;
	mr->start = address;
	mr->length = length;
	mr->page_size = PAGE_SIZE;
	mr->valid = true;
	return publish(mr);
}

/* A domain has no state: a region and a queue pair are in the same one if their pointers agree. */
static int change_pd(struct ib_pd *pd, struct ib_udata *udata)
{
	return 0;
}

const struct ib_device_ops softib_memory_ops = {
	.alloc_pd = change_pd,
	.dealloc_pd = change_pd,
	.get_dma_mr = get_dma_mr,
	.alloc_mr = alloc_mr,
	.map_mr_sg = map_mr_sg,
	.reg_user_mr = reg_user_mr,
	.dereg_mr = dereg_mr,
	INIT_RDMA_OBJ_SIZE(ib_pd, softib_pd, ib),
};
