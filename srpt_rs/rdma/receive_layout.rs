// SPDX-License-Identifier: GPL-2.0

//! Where receive buffers lie in the blocks of memory that hold them.

use kernel::page::PAGE_SIZE;

/// Packed buffers start at multiples of this, so that no two share a cache line on any machine.
const ALIGNMENT: usize = 256;
/// The page allocator finds blocks of up to eight small pages even when memory is fragmented.
const BLOCK_LEN: usize = if PAGE_SIZE > 32 << 10 {
    PAGE_SIZE
} else {
    32 << 10
};
/// With larger pages than this, starting data at a page would waste most of each buffer.
const MAX_ALIGNED_PAGE_SIZE: usize = 4096;

/// The number, the length and the places of a pool's buffers.
#[derive(Clone, Copy)]
pub(crate) struct ReceiveLayout {
    pub(super) count: usize,
    /// The bytes that each buffer can take.
    pub(super) room: usize,
    /// Where the first buffer starts in its block. The others follow without a gap.
    pub(super) lead: usize,
    /// This is never zero.
    pub(super) per_block: usize,
    /// The offset in each message that is at the start of a page. A block then holds one buffer.
    pub(super) aligned: Option<u32>,
}

impl ReceiveLayout {
    /// Lays out `count` buffers, each for a message of at least `len` bytes.
    ///
    /// If pages are small, the byte at offset `aligned` in each message starts a page.
    pub(crate) fn new(count: u32, len: u32, aligned: Option<u32>) -> Self {
        let aligned = aligned.filter(|_| PAGE_SIZE <= MAX_ALIGNED_PAGE_SIZE);
        let lead = aligned.map_or(0, |offset| (offset as usize).wrapping_neg() % PAGE_SIZE);
        let unit = aligned.map_or(ALIGNMENT, |_| PAGE_SIZE);
        let end = lead.saturating_add(len as usize).div_ceil(unit);
        let room = end.saturating_mul(unit).saturating_sub(lead);
        let per_block = BLOCK_LEN.checked_div(room).filter(|_| aligned.is_none());
        Self {
            count: count as usize,
            room,
            lead,
            per_block: per_block.unwrap_or(1).min(count as usize).max(1),
            aligned,
        }
    }

    pub(super) fn blocks(&self) -> usize {
        self.count.div_ceil(self.per_block)
    }

    /// The length of a block, which is a whole number of pages.
    pub(super) fn block_len(&self) -> usize {
        let len = self.room.saturating_mul(self.per_block);
        let pages = len.saturating_add(self.lead).div_ceil(PAGE_SIZE);
        pages.saturating_mul(PAGE_SIZE)
    }

    /// The memory that the buffers take.
    pub(crate) fn footprint(&self) -> usize {
        self.blocks().saturating_mul(self.block_len())
    }

    /// How many of the buffers fit in `bytes`.
    pub(crate) fn count_within(&self, bytes: usize) -> u32 {
        let blocks = bytes.checked_div(self.block_len()).unwrap_or(0);
        blocks.saturating_mul(self.per_block).min(self.count) as u32
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_receive_layout)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_long_enough_and_lie_within_their_blocks() {
        for len in [1, 255, 256, 996, 8260, 8276, 40_000, 128 << 10] {
            for aligned in [None, Some(68), Some(4096)] {
                let layout = ReceiveLayout::new(130, len, aligned);
                let used = layout.room.saturating_mul(layout.per_block);
                assert!(layout.room >= len as usize);
                assert!(used.saturating_add(layout.lead) <= layout.block_len());
                assert!(layout.aligned.is_none() || layout.per_block == 1);
                assert_eq!(layout.count_within(layout.footprint()), 130);
                assert!(layout.count_within(layout.footprint().saturating_sub(1)) < 130);
            }
        }
    }

    #[test]
    fn short_buffers_share_their_pages() {
        assert!(ReceiveLayout::new(130, 996, None).footprint() <= 192 << 10);
    }
}
