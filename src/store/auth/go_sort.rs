//! The order in which Go's `sort.Sort` leaves items with equal keys.
//!
//! etcd appends a permission to its role and sorts them by key. A later grant replaces only the
//! first permission with its key, so the order of equal keys decides what a user may do. Since
//! Go 1.19 that sort is pattern-defeating quicksort, which is not stable. This follows it step by
//! step, for the inputs that etcd gives it.

/// Go sorts up to this many items by insertion, which is stable.
const MAX_INSERTION: usize = 12;
/// From this many items on, it also moves a single misplaced item by insertion.
const MIN_SHIFTING: usize = 50;

/// Appends an item to sorted ones, and sorts them as Go does.
pub fn push_sorted<T, K: Ord>(items: &mut Vec<T>, new: T, key: impl Fn(&T) -> &K) {
    items.push(new);
    let length = items.len();
    let mut sorter = Sorter { items, key };
    match length {
        ..MIN_SHIFTING => sorter.sort(0, length, bit_length(length)),
        _ => sorter.sort_stably(0, length),
    }
}

fn bit_length(number: usize) -> u32 {
    usize::BITS - number.leading_zeros()
}

struct Sorter<'a, T, F> {
    items: &'a mut [T],
    key: F,
}

impl<T, K: Ord, F: Fn(&T) -> &K> Sorter<'_, T, F> {
    fn less(&self, one: usize, other: usize) -> bool {
        (self.key)(&self.items[one]) < (self.key)(&self.items[other])
    }

    fn sort_stably(&mut self, start: usize, end: usize) {
        self.items[start..end].sort_by(|one, other| (self.key)(one).cmp((self.key)(other)));
    }

    /// Sorts a range, and changes to heapsort after `tries` unbalanced partitions.
    fn sort(&mut self, mut start: usize, mut end: usize, mut tries: u32) {
        let (mut was_balanced, mut was_partitioned) = (true, true);
        while end - start > MAX_INSERTION {
            if tries == 0 {
                return self.heapsort(start, end);
            }
            if !was_balanced {
                self.break_patterns(start, end);
                tries -= 1;
            }
            if was_balanced && was_partitioned && !(start + 1..end).any(|at| self.less(at, at - 1))
            {
                return;
            }
            let length = end - start;
            let pivot = self.median([1, 2, 3].map(|quarters| start + length / 4 * quarters));
            let has_equal_predecessor = start > 0 && !self.less(start - 1, pivot);
            self.items.swap(start, pivot);
            if has_equal_predecessor {
                (start, _) = self.partition(start, end, |this, at| !this.less(start, at));
                continue;
            }
            let (right, has_swapped) = self.partition(start, end, |this, at| this.less(at, start));
            let middle = right - 1;
            self.items.swap(start, middle);
            was_partitioned = !has_swapped;
            was_balanced = (middle - start).min(end - middle) >= length / 8;
            if middle - start < end - middle {
                self.sort(start, middle, tries);
                start = right;
            } else {
                self.sort(right, end, tries);
                end = middle;
            }
        }
        self.sort_stably(start, end);
    }

    fn median(&self, mut positions: [usize; 3]) -> usize {
        positions.sort_by_key(|&at| (self.key)(&self.items[at]));
        positions[1]
    }

    /// Partitions the items after the pivot at `start`. Returns where the right part begins, and
    /// whether any item has moved.
    fn partition(
        &mut self,
        start: usize,
        end: usize,
        goes_left: impl Fn(&Self, usize) -> bool,
    ) -> (usize, bool) {
        let (mut left, mut right, mut has_swapped) = (start + 1, end, false);
        while left < right {
            if goes_left(self, left) {
                left += 1;
            } else if !goes_left(self, right - 1) {
                right -= 1;
            } else {
                self.items.swap(left, right - 1);
                has_swapped = true;
            }
        }
        (left, has_swapped)
    }

    /// Swaps three items in the middle with others, which a xorshift generator chooses.
    fn break_patterns(&mut self, start: usize, end: usize) {
        let length = end - start;
        let (mut random, middle) = (length as u64, start + length / 4 * 2);
        for at in middle - 1..=middle + 1 {
            random ^= random << 13;
            random ^= random >> 7;
            random ^= random << 17;
            let other = (random % (1 << bit_length(length))) as usize % length;
            self.items.swap(at, start + other);
        }
    }

    fn heapsort(&mut self, start: usize, end: usize) {
        for root in (0..=(end - start - 1) / 2).rev() {
            self.sift_down(start, root, end - start);
        }
        for last in (0..end - start).rev() {
            self.items.swap(start, start + last);
            self.sift_down(start, 0, last);
        }
    }

    fn sift_down(&mut self, start: usize, mut root: usize, length: usize) {
        while 2 * root + 1 < length {
            let mut child = 2 * root + 1;
            if child + 1 < length && self.less(start + child, start + child + 1) {
                child += 1;
            }
            if !self.less(start + root, start + child) {
                return;
            }
            self.items.swap(start + root, start + child);
            root = child;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected sum is that of the same loops in Go 1.26, with `append` and `sort.Sort`.
    #[test]
    fn equal_keys_end_up_in_the_same_order_as_in_go() {
        let (mut random, mut sum) = (1_u64, 0_u64);
        for round in 0..2000 {
            let mut items = Vec::new();
            for serial in 0..60 {
                random = random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
                push_sorted(&mut items, ((random >> 33) % (2 + round % 40), serial), |it| &it.0);
                sum = items.iter().fold(sum, |sum, it| sum.wrapping_mul(31).wrapping_add(it.1));
            }
        }
        assert_eq!(sum, 0x658eef99ee628928);
    }
}
