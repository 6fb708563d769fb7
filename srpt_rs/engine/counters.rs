// SPDX-License-Identifier: GPL-2.0

//! What a channel counts.

/// The first bucket of [`Latencies`] is for less than 2 to this power nanoseconds, or 16 µs.
const FIRST_BOUND_BITS: u32 = 14;
/// Each bound is twice the one before. The last is 34 seconds, and one more bucket has the rest.
const BUCKETS: usize = 23;

/// Adds to one of the [`Counters`].
pub(super) fn count(counter: &mut u64, amount: u64) {
    *counter = counter.wrapping_add(amount);
}

/// A histogram of the times from the arrival of a command to its response.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Latencies {
    buckets: [u64; BUCKETS],
    pub(crate) sum_ns: u64,
}

impl Latencies {
    #[inline]
    pub(crate) fn record(&mut self, ns: u64) {
        let bits = u64::BITS.saturating_sub((ns >> FIRST_BOUND_BITS).leading_zeros());
        if let Some(bucket) = self.buckets.get_mut((bits as usize).min(BUCKETS - 1)) {
            count(bucket, 1);
        }
        count(&mut self.sum_ns, ns);
    }

    /// Each bucket's count, after the nanoseconds that its times are less than. The last has no bound.
    pub(crate) fn buckets(&self) -> impl Iterator<Item = (Option<u64>, u64)> + '_ {
        let bounds = (FIRST_BOUND_BITS..).take(BUCKETS - 1);
        let bounds = bounds.map(|bits| 1u64.checked_shl(bits)).chain([None]);
        bounds.zip(self.buckets.iter().copied())
    }

    pub(crate) fn count(&self) -> u64 {
        self.buckets.iter().fold(0, |sum, &n| sum.wrapping_add(n))
    }
}

/// A channel's statistics.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counters {
    pub(crate) commands: u64,
    pub(crate) read_bytes: u64,
    pub(crate) written_bytes: u64,
    pub(crate) errors: u64,
    pub(crate) aborts: u64,
    pub(crate) task_set_full: u64,
    pub(crate) tables: u64,
    pub(crate) queue_waits: u64,
    pub(crate) latencies: Latencies,
}

impl Counters {
    pub(crate) fn add(&mut self, other: &Self) {
        count(&mut self.commands, other.commands);
        count(&mut self.read_bytes, other.read_bytes);
        count(&mut self.written_bytes, other.written_bytes);
        count(&mut self.errors, other.errors);
        count(&mut self.aborts, other.aborts);
        count(&mut self.task_set_full, other.task_set_full);
        count(&mut self.tables, other.tables);
        count(&mut self.queue_waits, other.queue_waits);
        count(&mut self.latencies.sum_ns, other.latencies.sum_ns);
        for (own, &more) in core::iter::zip(&mut self.latencies.buckets, &other.latencies.buckets) {
            count(own, more);
        }
    }
}
