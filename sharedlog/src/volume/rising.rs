//! A number that only rises, in two sectors that any host may write: the epoch, or the extents.
//!
//! A write can land long after it was issued, on top of a higher number. So readers believe the
//! higher copy, and a writer has one write in flight and looks again before the next. One writer,
//! however late, can then lower only one copy.

/// A disk that keeps undoing the writes must not hold a command for ever.
const MAX_WRITES: usize = 8;

/// Brings both copies to `goal`, or to any higher number that turns up, and gives the number.
/// `read` gives `None` for a copy that is damaged. `None` if the copies do not come to agree.
pub(super) fn raise<T: Copy + Ord, E>(
    mut goal: T,
    read: impl Fn(usize) -> Option<T>,
    mut write: impl FnMut(usize, T) -> Result<(), E>,
) -> Result<Option<T>, E> {
    for _ in 0..MAX_WRITES {
        let found = [0, 1].map(&read);
        goal = found.into_iter().flatten().fold(goal, T::max);
        // The worse copy goes first, so that a torn write leaves the better one.
        let copy = usize::from(found[1] < found[0]);
        if found[copy] == Some(goal) {
            return Ok(Some(goal));
        }
        write(copy, goal)?;
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::raise;

    #[test]
    fn a_write_that_lands_after_a_higher_one_neither_hides_it_nor_lasts() {
        for (late, dies) in [(0, false), (0, true), (1, false), (1, true)] {
            let copies = [Cell::new(1), Cell::new(1)];
            let read = |copy: usize| Some(copies[copy].get());
            let put = |copy: usize, number| {
                copies[copy].set(number);
                Ok::<_, ()>(())
            };
            let mut writes = 0..;
            let slow = raise(2, read, |copy, number| {
                if writes.next() != Some(late) {
                    return put(copy, number);
                }
                assert_eq!(raise(3, read, put), Ok(Some(3)));
                put(copy, number)?;
                if dies { Err(()) } else { Ok(()) }
            });
            assert_eq!(read(0).max(read(1)), Some(3));
            assert!(dies || (slow, read(0), read(1)) == (Ok(Some(3)), Some(3), Some(3)));
        }
    }

    #[test]
    fn a_damaged_copy_is_written_first_and_a_disk_that_keeps_nothing_is_given_up() {
        let mut written = Vec::new();
        let write = |copy, _| {
            written.push(copy);
            Ok::<_, ()>(())
        };
        assert_eq!(raise(2, |copy| [Some(1), None][copy], write), Ok(None));
        assert!(written.iter().all(|&copy| copy == 1));
    }
}
